"""Decides which of the generators that can stop are wanted, and steps each one's sequence.

A set is wanted where the plan runs it. It is needed, plan or no plan, where the rest of the plant
cannot hold the tie or carry an island until another set could start.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from edge_mgo.assets.asset import Asset, Run
from edge_mgo.assets.generator import Generator
from edge_mgo.assets.plant import LOAD, Plant
from edge_mgo.control.genset import Call, Genset, GensetState
from edge_mgo.control.snapshot import Decision, Guidance, Snapshot
from edge_mgo.control.spare import Spare
from edge_mgo.control.timing import Stopwatch, Timing
from edge_mgo.planning.plan import Plan
from tieline_core.reading import Reading
from tieline_core.timekeeping import Now

SHORTAGE = 0.003
"""Of the site's size. A smaller shortage starts nothing, and a smaller supply is none."""
CALM_S = 300.0
"""A set that runs out of plan is let go once the site could have done without it for this long."""
BARRED = timedelta(minutes=15)
"""After a stop for a surplus, only a shortage that could load the set starts it again so soon."""
MOST_EARLY_STOPS = 2
"""In an hour. After that, not even such a shortage does."""


@dataclass
class _Hold:
    """Why a set runs, or rests, against the plan."""

    is_held: bool
    until: datetime | None = None
    early_stops: list[datetime] = field(default_factory=list)
    calm: Stopwatch = field(default_factory=Stopwatch)
    surplus: Stopwatch = field(default_factory=Stopwatch)

    def is_barred(self, at: datetime) -> bool:
        return bool(self.early_stops) and abs(at - self.early_stops[-1]) < BARRED

    def note_need(self, needed: bool, planned: Call, without: Spare, now: Now) -> None:
        is_due = self.until is None or now.wall >= self.until
        is_calm = not needed and without.lasting_kw >= 0 and is_due
        if self.calm.lasted(is_calm, now.monotonic_s, CALM_S) or planned == Call.ON:
            self.is_held = False
        elif needed:
            self.is_held = True

    def stop_early(self, at: datetime) -> None:
        recent = [each for each in self.early_stops if abs(at - each) < timedelta(hours=1)]
        self.is_held, self.early_stops = False, [*recent, at]


class Gensets:
    def __init__(self, plant: Plant, timing: Timing, saved: Mapping[str, GensetState]) -> None:
        self._timing = timing
        cheapest_first = sorted(plant.stoppable, key=lambda unit: unit.cost_per_mwh)
        self.sets = {
            unit.name: Genset(unit, timing.cycle_s, saved.get(unit.name, GensetState()))
            for unit in cheapest_first
        }
        # After a restart the plan in force may be an old one, so a running set is not let go yet.
        self._holds = {name: _Hold(each.is_on_load) for name, each in self.sets.items()}
        self._short, self._dark = Stopwatch(), Stopwatch()
        self._out: Collection[str] = ()

    @property
    def states(self) -> dict[str, GensetState]:
        return {name: each.state for name, each in self.sets.items()}

    @property
    def requests(self) -> dict[str, bool]:
        """Whether each is to run. A set is left out until its state is known."""
        return {name: each.request for name, each in self.sets.items() if each.is_in_hand}

    @property
    def unavailable(self) -> set[str]:
        return {name for name, each in self.sets.items() if not each.is_available}

    def trouble(self, name: str, at: datetime) -> str | None:
        if name not in self.sets:
            return None
        if self._holds[name].is_barred(at) and not self.sets[name].is_on_load:
            return "was stopped because its minimum load had nowhere to go"
        return self.sets[name].trouble

    def runs_out_of_plan(self, name: str) -> bool:
        return name in self.sets and self._holds[name].is_held

    def taking_load(self, at: datetime) -> set[str]:
        """The sets that have only just come on load, or may do so in this cycle."""
        hours, runs = self._timing.pending_s / 3600, self.runs(at).items()
        return {name for name, run in runs if not run.on or (run.hours or 0.0) < hours}

    def runs(self, at: datetime) -> dict[str, Run]:
        return {name: each.run(at) for name, each in self.sets.items()}

    def observe(
        self,
        at: datetime,
        readings: Mapping[str, Reading],
        monitored: Collection[str],
        out: Collection[str],
        loaded: Collection[str],
        *,
        steering: bool,
    ) -> None:
        """`loaded` are those of `out` that may still carry load."""
        self._out = out
        for name, each in self.sets.items():
            if not steering:
                each.mirror(at, readings.get(name))
            elif name in out:
                each.stand_down(at, readings.get(name), is_loaded=name in loaded)
                self._holds[name] = _Hold(is_held=False)
            elif each.observe(at, readings.get(name), takes_setpoint=name not in monitored):
                self._holds[name].is_held = True

    def as_they_stand(self, plant: Plant) -> Plant:
        """The plant for one cycle, in which a set that is off load gives nothing."""

        def stand(asset: Asset) -> Asset:
            if not (isinstance(asset, Generator) and asset.can_stop):
                return asset
            unit = asset.while_running()
            return unit if self.sets[asset.name].is_on_load else unit.with_range(0.0, 0.0)

        return plant.with_each(stand) if self.sets else plant

    def steer(
        self, now: Now, decision: Decision, guidance: Guidance, snapshot: Snapshot, site_kw: float
    ) -> bool:
        """Returns true if a set has come on load or gone off it."""
        at, before = now.wall, [each.is_on_load for each in self.sets.values()]
        least_kw, plan = SHORTAGE * site_kw, None if snapshot.islanded else guidance.plan
        planned = {n: self._planned(n, plan, at, snapshot.held_kw.get(n)) for n in self.sets}
        needed = self._needed(now, decision.spare, guidance, planned, least_kw)
        if rescuer := self._rescuer(now, decision, guidance, snapshot, least_kw):
            needed[rescuer], self._holds[rescuer].is_held = Call.AT_ONCE, True
        for name, each in self.sets.items():
            if name in self._out:
                continue
            hold, call = self._holds[name], max(planned[name], needed.get(name, Call.OFF))
            too_much = each.is_on_load and _does_harm(name, decision, least_kw)
            if name in (snapshot.slack, rescuer):
                call, hold.is_held = Call.AT_ONCE, True
            elif hold.surplus.lasted(too_much, now.monotonic_s, self._timing.settled_s):
                call = Call.OFF_AT_ONCE
                hold.stop_early(at)
            elif hold.is_held:
                call = max(call, Call.ON)
            each.steer(at, call)
        return before != [each.is_on_load for each in self.sets.values()]

    def _planned(self, name: str, plan: Plan | None, at: datetime, held_kw: float | None) -> Call:
        """The owner's setpoint takes the place of the plan."""
        if self._holds[name].is_barred(at):
            return Call.OFF
        if held_kw is not None:
            return Call.ON if held_kw else Call.OFF
        if plan is None or name not in plan.running:
            return Call.OFF
        running, grid = plan.running[name], plan.grid
        if running[grid.index_at(at)]:
            return Call.ON
        soon = slice(grid.index_at(at), grid.index_at(at + self.sets[name].lead) + 1)
        return Call.SOON if any(running[soon]) else Call.OFF

    def _rescuer(
        self, now: Now, decision: Decision, guidance: Guidance, snapshot: Snapshot, least_kw: float
    ) -> str | None:
        """The set for an island that is dark, or whose slack cannot be seen and may run out."""
        if not snapshot.islanded:
            self._dark.lasted(False, now.monotonic_s, 0.0)
            return None
        plan = guidance.plan
        has_load = plan is None or plan.load_kw[0, plan.grid.index_at(now.wall)] > least_kw
        supplies_kw = (snapshot.kw(name) for name in snapshot.readings.keys() - {LOAD})
        is_dark = has_load and max(supplies_kw, default=0.0) < least_kw
        in_doubt = is_dark or decision.spare is None
        if not self._dark.lasted(in_doubt, now.monotonic_s, self._timing.skew_s) and snapshot.slack:
            return None
        if snapshot.slack in self.sets and not is_dark:
            return None
        able = [each for each in self.sets.values() if each.is_available]
        first = min(able, key=lambda each: (not each.forms_grid, not each.request), default=None)
        return first.name if first else None

    def _needed(
        self,
        now: Now,
        spare: Spare | None,
        guidance: Guidance,
        planned: Mapping[str, Call],
        least_kw: float,
    ) -> dict[str, Call]:
        """Sets are counted in until they cover the shortage, those that already run first."""
        on_load = [name for name, each in self.sets.items() if each.is_on_load]
        # Where nothing shows what the site needs, or what a set gives, what runs keeps running.
        needed = {name: Call.ON for name in on_load if not (spare and name in spare.supply_kw)}
        if spare is None:
            return needed
        scarce = bool(guidance.pricing and guidance.pricing.is_scarce)
        is_short, wait_s = spare.allowed_kw < -least_kw or scarce, self._timing.prompt_s
        starts = self._short.lasted(is_short, now.monotonic_s, wait_s * self._timing.filtered)
        spare = spare.plus(-sum(spare.supply_kw.get(name, 0.0) for name in on_load))

        def rank(name: str) -> tuple[bool, bool, bool]:
            return planned[name] < Call.ON, name not in on_load, not self.sets[name].request

        for name in sorted((name for name in self.sets if name not in needed), key=rank):
            each, hold = self.sets[name], self._holds[name]
            if not each.is_available or self._must_rest(name, now.wall, -spare.now_kw):
                hold.is_held = False
                continue
            if starts or each.request:
                if spare.now_kw < -least_kw:
                    needed[name] = Call.AT_ONCE
                elif spare.allowed_kw < -least_kw:
                    needed[name] = Call.ON
                elif scarce and not each.is_on_load:
                    needed[name], scarce = Call.ON, False
                    hold.until = guidance.plan.grid.end_of_step(now.wall) if guidance.plan else None
            hold.note_need(name in needed, planned[name], spare, now)
            if name in needed or hold.is_held or planned[name] == Call.ON:
                spare = spare.plus(spare.supply_kw[name] if each.is_on_load else each.range_kw[1])
        return needed

    def _must_rest(self, name: str, at: datetime, shortage_kw: float) -> bool:
        hold, each = self._holds[name], self.sets[name]
        may_start = shortage_kw >= each.range_kw[0] and len(hold.early_stops) < MOST_EARLY_STOPS
        is_coming = each.request and each.state.phase != "cooling"
        return hold.is_barred(at) and not (is_coming or may_start)


def _does_harm(name: str, decision: Decision, least_kw: float) -> bool:
    """Whether a set leaves a surplus that is larger than the shortage would be without it."""
    if (spare := decision.spare) is None or name not in spare.supply_kw:
        return False
    return -decision.unbalanced_kw > max(spare.supply_kw[name] - spare.now_kw, least_kw)
