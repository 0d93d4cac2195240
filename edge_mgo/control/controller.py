"""One control cycle after another: polls go in, and orders come out.

Each cycle screens the polls, judges each asset, measures the demand while checking the meters
against each other, decides, and turns the decision into orders.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime

from edge_mgo.assets.override import Override
from edge_mgo.assets.plant import LOAD, Plant
from edge_mgo.control.dispatch import decide
from edge_mgo.control.genset import GensetState
from edge_mgo.control.gensets import Gensets
from edge_mgo.control.limits import TieLimits
from edge_mgo.control.measurement import Measurement
from edge_mgo.control.meters.evidence import Finding
from edge_mgo.control.meters.movecheck import MoveTest
from edge_mgo.control.meters.screening import Polled, Screen
from edge_mgo.control.overrides import Overrides
from edge_mgo.control.settings import Control
from edge_mgo.control.snapshot import Decision, Guidance, Snapshot
from edge_mgo.control.state import ControlState, Setpoints
from edge_mgo.control.supervision.supervised import Situation
from edge_mgo.control.supervision.supervisor import Supervisor
from edge_mgo.control.timing import Timing
from edge_mgo.planning.start import Start
from tieline_core.reading import Reading
from tieline_core.timegrid import Calendar
from tieline_core.timekeeping import Now

log = logging.getLogger(__name__)

OBSERVATION_LOG_S = 60.0


class Controller:
    def __init__(
        self,
        plant: Plant,
        calendar: Calendar,
        control: Control,
        gensets: Mapping[str, GensetState] | None = None,
        overrides: Sequence[Override] = (),
    ) -> None:
        self._plant, self._calendar, self._control = plant, calendar, control
        timing = Timing.of(control.cycle_s, control.lag_s, control.response_s)
        self.screen = Screen(plant, timing, control.stale_s)
        self.supervisor = Supervisor(plant, timing, control)
        self.measurement = Measurement(plant, timing, control, self.supervisor)
        self.gensets = Gensets(plant, timing, gensets or {})
        self.overrides = Overrides(plant, calendar.timezone, overrides)
        self.limits = TieLimits(plant, calendar)
        self._start_hours = plant.bridging_hours and plant.bridging_hours + control.cycle_s / 3600
        self.polls: Mapping[str, Polled] = {}
        self.readings: dict[str, Reading] = {}
        """Those that are fresh and whole."""
        self.state = ControlState()
        self.operating = False
        """False before `[horizon] start`, when the site only watches and decides nothing."""
        self.decision: Decision | None = None
        self._before_test: tuple[Decision, Setpoints] | None = None
        """The last decision and its orders, without a test's move."""
        self._logged_s = -math.inf
        self._last_s: float | None = None

    @property
    def findings(self) -> dict[str, Finding]:
        """The meters that other readings have shown to be wrong."""
        return self.measurement.findings | self.supervisor.findings

    @property
    def load_meter_may_be_at_fault(self) -> bool:
        """Until the tie meter has failed a test, a wrong sum does not say which meter is wrong."""
        return LOAD in self.readings and not self.measurement.checks.tie_failed_test

    @property
    def trusted(self) -> dict[str, Reading]:
        """The readings to steer by. An asset that is out of service and silent gives nothing."""
        wrong = self.measurement.set_aside.union(self.supervisor.findings)
        sound = {name: reading for name, reading in self.readings.items() if name not in wrong}
        return sound | {n: Reading(0.0) for n in self.supervisor.out if n not in self.readings}

    @property
    def run_requests(self) -> dict[str, bool]:
        """Whether each generator that can stop is to run. A set not listed is told nothing."""
        return self.gensets.requests if self.operating and not self._control.observe_only else {}

    def plan_start(self, at: datetime) -> Start:
        """The plant as it stands, for a plan that starts now."""
        return Start(
            soc={name: r.soc for name, r in self.readings.items() if r.soc is not None},
            previous_kw={n: kw for n, kw in self.state.previous_kw.items() if kw is not None},
            day_kwh=dict(self.state.day_kwh),
            runs=self.gensets.runs(at),
            lowest_limits_kw=self.limits.lowest_kw,
            idle=self.supervisor.lastingly_idle,
            range_kw=self.supervisor.range_kw(),
            capacity_kwh=dict(self.supervisor.ratings.capacity_kwh),
            overrides=self.overrides.standing,
        )

    def observe(self, now: Now, polls: Mapping[str, Polled]) -> None:
        """The first half of a cycle."""
        now_s, first = now.monotonic_s, self._calendar.start
        self.polls, self.readings = polls, self.screen.believed(polls, now_s)
        self.operating = not (first and now.is_set and now.wall < first)
        self.measurement.tie_range_kw = self.limits.at(now.wall)
        steering = self.operating and not self._control.observe_only
        out = self.overrides.out.keys() - {self.supervisor.slack}
        loaded = (out - self.supervisor.out).union(self.supervisor.unloading_kw)
        self.gensets.observe(
            now.wall, self.readings, self._monitored, out, loaded, steering=steering
        )
        if not self.operating:
            self.state, self.decision = ControlState.at_start_of_operation(self._plant), None
            self._supervise(now_s, steering=False)
            return

        hours = 0.0 if self._last_s is None else (now_s - self._last_s) / 3600
        day, self._last_s = self._calendar.day_at(now.wall), now_s
        self.state = self.state.advanced(self._plant, day, now.wall, hours, self.readings)
        self._supervise(now_s, steering=steering)
        self.measurement.observe(now_s, self.readings, self.state, self.decision)

    def steer(self, now: Now, guidance: Guidance) -> Setpoints:
        """What to write to each device that takes setpoints. `None` hands it back its control."""
        if not self.operating:
            return {}
        test = self.measurement.checks.test
        if test and test.holds and self._before_test:
            orders = self._test_orders(test, *self._before_test)
        else:
            self.decision = self._decide(now, guidance)
            if self._control.observe_only:
                self._log_observation(now, self.decision)
                return {}
            orders = self.supervisor.orders(self.decision.setpoints, self.decision.limits_kw)
            self._before_test = self.decision, orders
        self.state = replace(self.state, setpoints=orders)
        return orders

    def _decide(self, now: Now, guidance: Guidance) -> Decision:
        """If a generator comes on load or goes off it, the decision is made again."""
        self.limits.note(guidance.plan)
        self.measurement.tie_range_kw = self.limits.at(now.wall)
        snapshot, gensets = self._snapshot(now), self.gensets
        plant = self.overrides.applied_to(self.supervisor.usable_plant(snapshot.readings))
        decision = decide(gensets.as_they_stand(plant), snapshot, guidance)
        if gensets.sets and not self._control.observe_only:
            site_kw = self.measurement.site_kw
            if gensets.steer(now, decision, guidance, snapshot, site_kw):
                decision = decide(gensets.as_they_stand(plant), snapshot, guidance)
        return decision

    @property
    def _monitored(self) -> set[str]:
        return {name for name, polled in self.polls.items() if polled.steerable is False}

    def _supervise(self, now_s: float, *, steering: bool) -> None:
        decision = self.decision
        situation = Situation(
            now_s=now_s,
            site_kw=max(self.measurement.site_kw, abs(self.measurement.last_demand_kw)),
            importing=bool(decision and (decision.tie_kw or 0.0) > 0),
            uncovered_kw=decision.unbalanced_kw if decision else 0.0,
            steering=steering,
            taken_out=self.overrides.out,
        )
        unavailable = self.gensets.unavailable
        self.supervisor.observe(self.readings, self._monitored, unavailable, self.state, situation)

    def _snapshot(self, now: Now) -> Snapshot:
        checks, responses = self.measurement.checks, self.supervisor.responses
        # Nothing is covered for an asset whose reading is under test, or that is given no orders.
        suspect = checks.test and checks.test.suspect and checks.test.suspect.device
        steered = () if self._control.observe_only else responses.keys() - {suspect}
        deliveries = {name: each.delivery for name, each in responses.items() if name in steered}
        for name in self.gensets.taking_load(now.wall) & deliveries.keys():
            deliveries[name] = deliveries[name].unproven()
        return Snapshot(
            at=now.wall,
            step_hours=self._calendar.step_minutes / 60,
            cycle_hours=self._control.cycle_s / 3600,
            readings=self.trusted,
            state=self.state,
            demand=self.measurement.demand,
            slack=self.supervisor.slack,
            tie_range_kw=self.measurement.tie_range_kw,
            closing_range_kw=self.measurement.range_kw,
            deliveries=deliveries,
            potential_kw={n: each.potential_kw for n, each in responses.items() if each.takes_cap},
            last_kw=self._before_test[0].setpoints if self._before_test else {},
            last_were_wrong=checks.tie_failed_test,
            start_hours=self._start_hours,
            held_kw=self.overrides.hold_kw,
        )

    def _test_orders(self, test: MoveTest, decision: Decision, held: Setpoints) -> Setpoints:
        """The orders from before the test, with its nudge."""
        orders, tie_kw = dict(held), decision.tie_kw
        if nudge := test.nudge:
            orders[nudge.asset] = nudge.to_kw
            tie_kw = None if tie_kw is None else tie_kw - nudge.by_kw
        self.decision = replace(decision, tie_kw=tie_kw)
        return self.supervisor.exact_orders(orders)

    def _log_observation(self, now: Now, decision: Decision) -> None:
        if now.monotonic_s - self._logged_s >= OBSERVATION_LOG_S:
            self._logged_s = now.monotonic_s
            orders = [
                f"{name} {'uncapped' if kw is None else f'{kw:z.1f} kW'}"
                for name, kw in decision.setpoints.items()
            ]
            log.info("observing (%s); would set %s", decision.mode, ", ".join(orders) or "nothing")
