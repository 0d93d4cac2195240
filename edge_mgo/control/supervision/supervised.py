"""What the controller knows of one asset that takes setpoints: its health, response and limits."""

from collections.abc import Collection
from dataclasses import dataclass

from edge_mgo.assets.asset import Asset
from edge_mgo.assets.generator import Generator
from edge_mgo.assets.renewable import Renewable
from edge_mgo.control.meters.evidence import Finding
from edge_mgo.control.supervision.derating import Derating
from edge_mgo.control.supervision.health import UNLOADING_S, Health
from edge_mgo.control.supervision.response import NOTICEABLE, Response
from edge_mgo.control.timing import Stopwatch, Timing
from tieline_core.reading import Reading


@dataclass(frozen=True, kw_only=True)
class Situation:
    """What holds for the whole site in this cycle."""

    now_s: float
    site_kw: float
    importing: bool
    uncovered_kw: float
    """The demand that nothing was found to cover in the last cycle."""
    steering: bool
    """False while the site gives no orders."""
    taken_out: Collection[str] = ()
    """The assets that the owner has taken out of service."""


class Supervised:
    def __init__(self, asset: Asset, timing: Timing, patience_s: float) -> None:
        self._timing = timing
        self.health = Health(asset, patience_s, timing.settled_s)
        self.derating = Derating(patience_s)
        self.response: Response | None = None
        """`None` unless the asset is expected to follow its orders."""
        self.size_kw = 0.0
        """What tolerances are fractions of. A rating far beyond the site's size is not believed."""
        self._absorbing = Stopwatch()

    def observe(
        self,
        asset: Asset,
        reading: Reading | None,
        last_kw: float | None,
        situation: Situation,
        *,
        monitored: bool,
        is_slack: bool,
        is_out: bool,
    ) -> None:
        """`asset` has the true ratings, and `last_kw` is the last order."""
        health, now_s, site_kw = self.health, situation.now_s, situation.site_kw
        measured_kw, takes_cap = (reading and reading.power_kw) or 0.0, isinstance(asset, Renewable)
        can_stop, was_stopped = (
            isinstance(asset, Generator) and asset.can_stop,
            health.state == "stopped",
        )
        health.asset = asset
        self.size_kw = min(asset.rating_kw or max(abs(measured_kw), site_kw / 4), 4 * site_kw)
        in_manual = can_stop and reading and reading.in_auto is False
        if is_out and not monitored:
            from_kw = self._unloads_from_kw(reading, last_kw, situation)
            step_kw = self.size_kw * self._timing.cycle_s / UNLOADING_S
            health.take_out(from_kw, step_kw, now_s, takes_orders=not in_manual)
        elif monitored or in_manual:
            health.leave_out("monitored", last_kw, now_s)
        elif reading is None or reading.tripped:
            health.leave_out("tripped" if reading else "silent", last_kw, now_s)
        elif can_stop and (reading.engine != "running" if reading.engine else was_stopped):
            health.leave_out("stopped", last_kw, now_s)
        elif is_slack:
            health.take_as_slack(now_s)
        else:
            health.watch(reading, last_kw, self.size_kw, now_s, importing=situation.importing)
            absorbs = takes_cap and measured_kw < -NOTICEABLE * self.size_kw
            if self._absorbing.lasted(absorbs, now_s, 1.0) and health.state == "ok":
                health.distrust(Finding(asset.name, "sign", -1.0), last_kw, now_s)
        if reading is None or health.state != "ok" or is_slack:
            health.relieve(situation.uncovered_kw, now_s)
            self.response = None
            return
        if self.response is None or not situation.steering:
            self.response = Response(self._timing, takes_cap=takes_cap)
        self.response.observe(now_s, measured_kw, self.size_kw, situation.uncovered_kw)
        if not takes_cap:
            self.derating.observe(asset, reading, self.response, self.size_kw, now_s)

    def _unloads_from_kw(
        self, reading: Reading | None, last_kw: float | None, situation: Situation
    ) -> float | None:
        """`None` if it cannot be watched, or if its power adds to an overload."""
        if reading is None or reading.tripped or not situation.steering:
            return None
        if isinstance(self.health.asset, Renewable) and self.health.state == "ok":
            last_kw = max(reading.power_kw or 0.0, 0.0)  # Its cap may lie far above its output.
        return None if last_kw is None or last_kw * situation.uncovered_kw < 0 else last_kw
