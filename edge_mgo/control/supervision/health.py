"""Whether an asset can be steered now. One that fails is left out, and taken back when it recovers.

An asset that gives part of its order stays in use. One that gives more, goes the wrong way, or is
a generator that gives nothing, is `ignoring`. One whose own meter is wrong is `misreading`. Both
are given a harmless trial setpoint, and are back once they are seen to meet it. An asset that
fails again soon after rests for longer before each trial.
"""

import math
from dataclasses import dataclass, field
from typing import Literal

from edge_mgo.assets.asset import Asset
from edge_mgo.assets.renewable import Renewable
from edge_mgo.control.meters.evidence import Finding
from edge_mgo.control.timing import Stopwatch, beyond, clamp
from tieline_core.reading import Reading

State = Literal["ok", "monitored", "stopped", "out", "silent", "tripped", "ignoring", "misreading"]

FOLLOWS_WITHIN = 0.1
TRIAL_MOVE = 0.25
"""Both as fractions of the asset's size."""
FIRST_REST_S, LONGEST_REST_S = 600.0, 4 * 3600.0
RELAPSE_WITHIN_S = 3600.0
UNLOADING_S = 30.0
"""The time in which an asset that is taken out goes from its full size to rest."""


@dataclass
class Health:
    asset: Asset
    patience_s: float
    """How long an asset may be off its setpoint."""
    settled_s: float
    state: State = "ok"
    order_kw: float | None = None
    """What it is told while it is left out. `None` hands it its own control."""
    finding: Finding | None = None
    _resting_kw: float | None = None
    _unloaded_s: float | None = None
    _on_trial: bool = False
    _next_s: float = 0.0
    _rest_s: float = 0.0
    _back_s: float = -math.inf
    _astray: Stopwatch = field(default_factory=Stopwatch)
    _uncovered: Stopwatch = field(default_factory=Stopwatch)

    def leave_out(self, state: State, last_kw: float | None, now_s: float) -> None:
        """For an asset that takes no orders now. `last_kw` is its last one.

        A silent generator may still hear us and be carrying the site, so its order stands for a
        while. So does a silent renewable's cap, for good.
        """
        if state != self.state:
            self._on_trial, self._next_s = False, now_s + self.patience_s
        holds = isinstance(self.asset, Renewable) or (
            self.asset.keeps_running and now_s < self._next_s
        )
        self.state, self.order_kw = state, last_kw if holds and state == "silent" else None
        if state == "stopped":
            self.order_kw = 0.0  # It must not take load by itself once it runs.
        self._astray.lasted(False, now_s, 0.0)

    @property
    def is_unloading(self) -> bool:
        """Until its last step to rest has had time to show."""
        return self.state == "out" and self._unloaded_s is not None

    def take_out(
        self, from_kw: float | None, step_kw: float, now_s: float, *, takes_orders: bool
    ) -> None:
        """It is held at rest, since under its own control it might move.

        It gets there by `step_kw` in each cycle, so that the rest of the plant can take over.
        With no `from_kw`, it goes at once.
        """
        order_kw = least_kw = clamp(0.0, *self.asset.range_kw)
        if from_kw is None or not takes_orders or not (self.state == "ok" or self.is_unloading):
            self._unloaded_s = None
        elif (order_kw := clamp(least_kw, from_kw - step_kw, from_kw + step_kw)) != least_kw:
            self._unloaded_s = now_s + self.settled_s
        elif self.state == "ok" or now_s >= (self._unloaded_s or now_s):
            self._unloaded_s = None
        self.leave_out("out", None, now_s)
        self.order_kw = order_kw if takes_orders else None

    def relieve(self, uncovered_kw: float, now_s: float) -> None:
        """As a last resort, move the order of an asset that is steered without a reading.

        Only the tie shows the result, so each move is given time to show. A cap is never raised.
        """
        blind = self.state in ("silent", "misreading") and not self._on_trial
        wanted = abs(uncovered_kw) > 0.1 and blind and self.order_kw is not None
        if self._uncovered.lasted(wanted, now_s, self.settled_s) and self.order_kw is not None:
            self._uncovered = Stopwatch()
            if self.asset.keeps_running or (isinstance(self.asset, Renewable) and uncovered_kw < 0):
                self.order_kw = clamp(self.order_kw + uncovered_kw, *self.asset.range_kw)
                self._resting_kw = self.order_kw

    def take_as_slack(self, now_s: float) -> None:
        """The unit that forms an island's grid does not follow a setpoint, by design."""
        self.state, self.finding = "ok", None
        self._astray.lasted(False, now_s, 0.0)

    def distrust(self, finding: Finding, last_kw: float | None, now_s: float) -> None:
        self._fail("misreading", last_kw, now_s)
        self.finding = finding

    def watch(
        self,
        reading: Reading,
        last_kw: float | None,
        size_kw: float,
        now_s: float,
        *,
        importing: bool,
    ) -> None:
        measured_kw, tolerance_kw = reading.power_kw or 0.0, max(FOLLOWS_WITHIN * size_kw, 0.1)
        if self.finding:
            self.state = "misreading"
        if self.state not in ("ignoring", "misreading"):
            self.state = "ok"
            astray = last_kw is not None and self._is_astray(measured_kw, last_kw, tolerance_kw)
            if not self._astray.lasted(astray, now_s, self.patience_s):
                return
            self._fail("ignoring", None, now_s)
        if self._on_trial and self._meets_trial(measured_kw, tolerance_kw):
            self.state, self.finding, self._back_s = "ok", None, now_s
            self._astray.lasted(False, now_s, 0.0)
        elif now_s >= self._next_s:
            self._next_trial(reading, size_kw, now_s, importing)

    def _is_astray(self, measured_kw: float, order_kw: float, tolerance_kw: float) -> bool:
        if isinstance(self.asset, Renewable):
            return measured_kw - order_kw > tolerance_kw
        stopped = self.asset.keeps_running and measured_kw < tolerance_kw / 5
        least, most = (order_kw, order_kw) if stopped else sorted((0.0, order_kw))
        return abs(beyond(measured_kw, least, most)) > tolerance_kw

    def _fail(self, state: State, last_kw: float | None, now_s: float) -> None:
        relapsed = now_s - self._back_s < RELAPSE_WITHIN_S
        first_s = self.patience_s if state == "misreading" else 0.0
        self._rest_s = self._longer_rest_s if relapsed else first_s
        holds = self.asset.keeps_running or isinstance(self.asset, Renewable)
        self._resting_kw = last_kw if holds else 0.0
        self.state, self.order_kw = state, self._resting_kw
        self._on_trial, self._next_s = False, now_s + self._rest_s

    @property
    def _longer_rest_s(self) -> float:
        return min(max(2 * self._rest_s, FIRST_REST_S), LONGEST_REST_S)

    def _meets_trial(self, measured_kw: float, tolerance_kw: float) -> bool:
        if self.order_kw is None:
            return False
        off_kw = measured_kw - self.order_kw
        if self.state == "misreading":
            return abs(off_kw) <= tolerance_kw / 2
        return (off_kw if isinstance(self.asset, Renewable) else abs(off_kw)) <= tolerance_kw

    def _next_trial(self, reading: Reading, size_kw: float, now_s: float, importing: bool) -> None:
        """A trial is held, so that an engine has time to reach it.

        An asset that misreads does move, unseen, so its trials are short and far between.
        """
        move_kw, misreading = TRIAL_MOVE * size_kw, self.state == "misreading"
        if misreading and self._on_trial:
            self._rest_s = self._longer_rest_s
            self.order_kw, self._on_trial = self._resting_kw, False
            self._next_s = now_s + self._rest_s
            return
        from_kw = reading.power_kw or 0.0
        if misreading:
            from_kw = 2 * move_kw if isinstance(self.asset, Renewable) else self._resting_kw or 0.0
        self.order_kw, self._on_trial = (
            _trial_kw(self.asset, from_kw, move_kw, reading.soc, up=importing),
            True,
        )
        self._next_s = now_s + (self.settled_s if misreading else self.patience_s)


def _trial_kw(
    asset: Asset, from_kw: float, move_kw: float, soc: float | None, *, up: bool
) -> float:
    """A harmless setpoint that is clearly not where the asset is."""
    if isinstance(asset, Renewable):
        return max(from_kw - move_kw, 0.0)
    least, most = asset.easy_range_kw(soc)
    if not asset.keeps_running:
        if abs(from_kw) > move_kw / 2:
            return 0.0
        from_kw = 0.0
    preferred, other = (
        clamp(from_kw + sign * move_kw, least, most) for sign in ((1, -1) if up else (-1, 1))
    )
    return preferred if abs(preferred - from_kw) >= 0.99 * abs(other - from_kw) else other
