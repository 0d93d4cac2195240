"""Measures the site as a whole: its demand, any overload, and whether its meters agree."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from edge_mgo.assets.asset import Range
from edge_mgo.assets.generator import Generator
from edge_mgo.assets.plant import LOAD, TIE, Plant
from edge_mgo.control.demand import Demand, DemandEstimator
from edge_mgo.control.meters.crosscheck import CrossCheck
from edge_mgo.control.meters.evidence import Finding, Flows
from edge_mgo.control.meters.movecheck import Room
from edge_mgo.control.overload import Overload
from edge_mgo.control.settings import Control
from edge_mgo.control.snapshot import Decision
from edge_mgo.control.state import ControlState
from edge_mgo.control.supervision.supervisor import Supervisor
from edge_mgo.control.timing import Timing, beyond
from tieline_core.reading import Reading

OVERLOAD = 0.01
"""Of the site's size."""
AT_ITS_END = 0.05
"""Of the slack's range."""


class Measurement:
    """The *closing* flow closes the balance. It is the tie's, or in an island the slack's."""

    def __init__(
        self, plant: Plant, timing: Timing, control: Control, supervisor: Supervisor
    ) -> None:
        self._plant, self._supervisor = plant, supervisor
        self._estimator = DemandEstimator(control.smoothing_s, timing.skew_s)
        self._last_demand = Demand(0.0, 0.0)
        self._checks: defaultdict[str | None, CrossCheck] = defaultdict(
            lambda: CrossCheck(plant, timing, moves_plant=not control.observe_only)
        )
        self.closing: str | None = TIE
        """`None` in an island in which nothing is known to form the grid."""
        self.tie_range_kw: Range = -plant.tie_limit_kw, plant.tie_limit_kw
        self.overload = Overload(timing)
        self.uncorrected = Overload(timing)
        """The same, less what load and weather have added since a slow cycle last looked."""
        self._is_slow = not timing.filtered
        self._last_flows_kw: tuple[float, float] | None = None
        self.demand: Demand | None = None
        """`None` when there is no closing flow to steer by. It stands still during a test."""

    @property
    def checks(self) -> CrossCheck:
        return self._checks[self.closing]

    @property
    def findings(self) -> dict[str, Finding]:
        """Against the closing meter, and against any meter that no order can test."""
        tie, other = self.checks.tie, self.checks.other
        found = {other.device: other} if other else {}
        return found | ({self.closing: tie} if tie and self.closing else {})

    @property
    def set_aside(self) -> set[str | None]:
        """If the meters do not add up, the load's is not used, whichever of them is wrong."""
        return {self.closing if self.checks.tie else None, LOAD if self.checks.other else None}

    @property
    def last_demand_kw(self) -> float:
        return self._last_demand.kw

    @property
    def range_kw(self) -> Range:
        """The range that the closing flow must keep."""
        if slack := self._supervisor.slack:
            unit = self._supervisor.assets[slack].health.asset
            return (unit.while_running() if isinstance(unit, Generator) else unit).range_kw
        return self.tie_range_kw

    @property
    def site_kw(self) -> float:
        """The size of the site, of which tolerances are fractions."""
        least_kw, most_kw = self.range_kw
        size_kw = (most_kw - least_kw) / 2 if self._supervisor.slack else self._plant.tie_limit_kw
        return size_kw or max(abs(self.last_demand_kw), 10.0)

    def observe(
        self,
        now_s: float,
        readings: Mapping[str, Reading],
        state: ControlState,
        last_decision: Decision | None,
    ) -> None:
        closing = self._supervisor.slack or (None if state.islanded else TIE)
        if closing != self.closing:
            self.checks.pause()
            self.closing = closing
        checks, power_kw = self.checks, self._power_kw(readings, state)
        self._watch_overload(now_s, power_kw, last_decision)
        if TIE not in power_kw:
            checks.pause()
            self.demand = None
            return
        demand = self._estimate(now_s, power_kw[TIE])
        # An asset that is being unloaded cancels the answer to each move, as a wrong meter would.
        unloading = self._supervisor.unloading_kw
        if closing is None or unloading or self._hides_a_shortage(power_kw[TIE], last_decision):
            checks.pause()
        elif self._check_meters(now_s, power_kw, readings[closing], demand, state, last_decision):
            demand = self._estimate(now_s, power_kw[TIE])
        if checks.test:
            demand = replace(self._last_demand, kw=checks.test.demand_kw)
        self._last_demand, self.demand = demand, None if checks.tie else demand

    def _power_kw(self, readings: Mapping[str, Reading], state: ControlState) -> dict[str, float]:
        """The readings that may be right, with the closing flow in the tie's place."""
        wrong, closing = self._supervisor.findings, self.closing
        power_kw = {n: reading.power_kw or 0.0 for n, reading in readings.items() if n not in wrong}
        if closing == TIE:
            return power_kw
        tie_kw = 0.0 if state.islanded else power_kw.get(TIE, 0.0)
        power_kw.pop(TIE, None)
        if closing is None:
            return power_kw | {TIE: 0.0}
        if closing in power_kw:
            power_kw |= {TIE: tie_kw + power_kw[closing], closing: 0.0}
        return power_kw

    def _hides_a_shortage(self, closing_kw: float, decision: Decision | None) -> bool:
        """A slack at the end of its range cannot answer a move, and the meters need not add up."""
        if self._supervisor.slack is None:
            return False
        (least, most), near_kw = self._limits_kw(decision), 2 * AT_ITS_END * self.site_kw
        absorbs = self.range_kw[0] < 0
        return abs(closing_kw - most) < near_kw or (absorbs and abs(closing_kw - least) < near_kw)

    def _limits_kw(self, decision: Decision | None) -> Range:
        """The closing flow's range, which for a battery narrows as it fills or empties."""
        limits_kw = decision.limits_kw if decision else {}
        return limits_kw.get(self.closing or TIE, self.range_kw)

    def _estimate(self, now_s: float, closing_kw: float) -> Demand:
        """An asset that is being unloaded counts for its order, so the rest take over in step."""
        responses, unloading = self._supervisor.responses, self._supervisor.unloading_kw
        closing = {} if self.checks.tie else {self.closing or TIE: closing_kw}
        measured_kw = {name: each.measured_kw for name, each in responses.items()}
        measured_kw |= {name: kw for name, (_, kw) in unloading.items()}
        self._estimator.restart_if_changed(closing | measured_kw)
        spans_kw = {name: (kw, kw) for name, kw in closing.items()}
        spans_kw |= {name: each.possible_kw() for name, each in responses.items()}
        spans_kw |= {name: (min(kws), max(kws)) for name, kws in unloading.items()}
        rise_kw = sum(each.weather_rise_kw for each in responses.values())
        demand = self._estimator.estimate(spans_kw, rise_kw, now_s)
        ordered_kw = sum(kw for kw, _ in unloading.values())
        return Demand(demand.kw - ordered_kw, demand.smoothed_kw - ordered_kw)

    def _check_meters(
        self,
        now_s: float,
        power_kw: Mapping[str, float],
        closing: Reading,
        demand: Demand,
        state: ControlState,
        last_decision: Decision | None,
    ) -> bool:
        """True if a meter has been set aside or taken back."""
        supervisor, checks, before = self._supervisor, self.checks, self.checks.tie
        responses = supervisor.responses
        flows = Flows(
            now_s,
            power_kw[TIE],
            sum(self.range_kw) / 2,
            demand.kw,
            {name: each.measured_kw for name, each in responses.items()},
            {name: each.expected_kw for name, each in responses.items()},
            {name: each.ordered_kw for name, each in responses.items()},
            {name: each.is_held for name, each in responses.items() if each.takes_cap},
        )
        found = checks.observe(
            flows,
            power_kw,
            self._room_kw(last_decision) if checks.test and last_decision else {},
            site_kw=self.site_kw,
            plant_kw=sum(supervisor.assets[name].size_kw for name in responses),
            overloaded=bool(self.overload.kw),
            reading=closing,
        )
        if found:
            supervisor.distrust(found, state.setpoints.get(found.device), now_s)
        return bool(found) or checks.tie != before

    def _room_kw(self, decision: Decision) -> Room:
        """How far each asset could move down and up for a test. Batteries come first."""
        room_kw, batteries = {}, [unit.name for unit in self._plant.batteries]
        for name, response in self._supervisor.responses.items():
            if name in decision.limits_kw:
                (least, most), kw = decision.limits_kw[name], response.expected_kw
                room_kw[name] = kw - least, 0.0 if response.takes_cap else most - kw
        return dict(sorted(room_kw.items(), key=lambda item: item[0] not in batteries))

    def _watch_overload(
        self, now_s: float, power_kw: Mapping[str, float], decision: Decision | None
    ) -> None:
        over_kw, least_kw = 0.0, OVERLOAD * self.site_kw
        if TIE in power_kw and not self.checks.tie:
            over_kw = beyond(power_kw[TIE], *self._limits_kw(decision))
        over_kw = over_kw if abs(over_kw) > least_kw else 0.0
        self.overload.observe(over_kw, now_s)
        if self._is_slow and abs(over_kw) - self._added_kw(power_kw, over_kw) <= least_kw:
            over_kw = 0.0
        self.uncorrected.observe(over_kw, now_s)

    def _added_kw(self, power_kw: Mapping[str, float], over_kw: float) -> float:
        """What load and weather have added to an overload since the last cycle."""
        responses, last = self._supervisor.responses, self._last_flows_kw
        demand_kw = sum(power_kw.get(name, 0.0) for name in (TIE, *responses))
        weather_kw = sum(power_kw.get(n, 0.0) for n, each in responses.items() if each.takes_cap)
        self._last_flows_kw, side = (demand_kw, weather_kw), math.copysign(1.0, over_kw)
        if last is None:
            return 0.0
        return max(side * (demand_kw - last[0]) + max(side * (last[1] - weather_kw), 0.0), 0.0)
