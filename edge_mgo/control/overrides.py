"""The owner's overrides: which stand, which are in force, and when each ends.

A wrong clock must not put an asset back in service while somebody works on it. So nothing ends
while the clock is in doubt, or before its time has also passed on the monotonic clock.
"""

import logging
from collections.abc import Sequence

from edge_mgo.assets.asset import Asset
from edge_mgo.assets.override import Override
from edge_mgo.assets.plant import Plant
from edge_mgo.control.override_request import OverrideRequest, check_fit
from tieline_core.errors import InputError
from tieline_core.timekeeping import Now

log = logging.getLogger(__name__)

MOST_STANDING = 50
CLOCK_DRIFT_S = 60.0


class Overrides:
    """Each method that changes something returns what must be stored."""

    def __init__(self, plant: Plant, timezone: str, saved: Sequence[Override] = ()) -> None:
        self._plant, self._timezone = plant, timezone
        self._number = max((each.number for each in saved), default=0)
        self._not_before_s: dict[int, float] = {}
        self.standing = [each for each in saved if not each.ended and self._still_fits(each)]
        """In force or to come, oldest first."""
        self.out: dict[str, Override] = {}
        self.hold_kw: dict[str, float] = {}
        self.backup_soc: dict[str, float] = {}
        """These three are in force, by asset."""

    def advance(self, now: Now) -> list[Override]:
        if not self.standing:
            return []
        return self._end(
            [each for each in self.standing if self._is_over(each, now)], now, "expired"
        )

    def add(self, request: OverrideRequest, now: Now, by: str) -> list[Override]:
        """The new one comes last, after those that it replaces. Raises `InputError`."""
        if now.doubt:
            raise InputError(f"no time can be stated while {now.doubt}; try again when it is right")
        new = request.granted(self._plant, self._timezone, now.wall, self._number + 1, by)
        if len(self.standing) >= MOST_STANDING:
            raise InputError(f"{MOST_STANDING} overrides stand already; end one first")
        others = [
            o for o in self.standing if o.asset == new.asset and o.overlaps(new.start, new.end)
        ]
        for each in others:
            if (each.kind, new.kind) == ("out", "hold"):
                raise InputError(f"{each.words(self._timezone)}; end override {each.number} first")
        log.info("override %d, set by %s: %s", new.number, by, new.words(self._timezone))
        self._number, self.standing = new.number, [*self.standing, new]
        lasts_s = (new.end - now.wall).total_seconds()
        self._not_before_s[new.number] = now.monotonic_s + lasts_s - CLOCK_DRIFT_S
        replaced = [each for each in others if each.kind == new.kind != "out"]
        return [*self._end(replaced, now, f"replaced by override {new.number}"), new]

    def end(self, number: int, now: Now, by: str) -> list[Override]:
        """Raises `InputError`."""
        if not (found := [each for each in self.standing if each.number == number]):
            raise InputError(f"there is no override {number}; it may have ended already")
        return self._end(found, now, f"ended by {by}")

    def applied_to(self, plant: Plant) -> Plant:
        """The plant with its raised backup charges."""

        def raised(asset: Asset) -> Asset:
            soc = self.backup_soc.get(asset.name)
            return asset if soc is None else asset.model_copy(update={"backup_soc": soc})

        return plant.with_each(raised) if self.backup_soc else plant

    def _is_over(self, override: Override, now: Now) -> bool:
        has_lasted = now.monotonic_s >= self._not_before_s.get(override.number, now.monotonic_s)
        return now.wall >= override.end and has_lasted and not now.doubt

    def _end(self, ending: list[Override], now: Now, how: str) -> list[Override]:
        for each in ending:
            log.info("override %d, %s: %s", each.number, how, each.words(self._timezone))
            self._not_before_s.pop(each.number, None)
        self.standing = [each for each in self.standing if each not in ending]
        begun = [
            each
            for each in self.standing
            if each.start is None
            or each.start <= now.wall
            or (each.kind == "out" and not now.is_set)
        ]
        self.out = {o.asset: o for o in sorted(begun, key=lambda o: o.end) if o.kind == "out"}
        self.hold_kw = {
            o.asset: o.kw for o in begun if o.kw is not None and o.asset not in self.out
        }
        self.backup_soc = {o.asset: o.soc for o in begun if o.soc is not None}
        return [each.model_copy(update={"ended": True}) for each in ending]

    def _still_fits(self, override: Override) -> bool:
        """The config may have changed since it was set."""
        try:
            check_fit(override, self._plant)
        except InputError as error:
            log.warning("override %d no longer fits the config: %s", override.number, error)
            return False
        return True
