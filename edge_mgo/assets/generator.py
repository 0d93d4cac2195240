"""A generator that burns fuel. It runs between `min_kw` and `max_kw`, or with `can_stop` is off."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from edge_mgo.assets.asset import AssetState, GridFormer, Moment, Range, Run
from edge_mgo.assets.model import Expression, Formulation, Model
from tieline_core.arrays import Vector
from tieline_core.market import KW_PER_MW
from tieline_core.reading import Reading
from tieline_core.settings import Name, NonNegative, Positive

Minutes = Annotated[float, Field(ge=0, le=7 * 24 * 60)]
Seconds = Annotated[float, Field(ge=0, le=3600)]


class Generator(GridFormer):
    """Ramp and reserve limits that are left out do not bind."""

    table = "generators"
    role = "generator"
    keeps_running = True

    name: Name = "generator"
    min_kw: NonNegative = 0.0
    max_kw: NonNegative
    cost_per_mwh: float
    cost_per_mw2h: NonNegative = 0.0
    ramp_up_kw_per_h: NonNegative | None = None
    ramp_down_kw_per_h: NonNegative | None = None
    reserve_up_kw: NonNegative | None = None
    reserve_down_kw: NonNegative | None = None
    initial_kw: NonNegative | None = None
    can_stop: bool = False
    start_cost: NonNegative = 0.0
    running_cost_per_h: NonNegative = 0.0
    min_run_minutes: Minutes = 0.0
    min_rest_minutes: Minutes = 0.0
    """A run is time on load. Warming and cooling count as rest."""
    fixed_kw: Positive | None = None
    """Its output whenever it runs beside the grid, if it takes no setpoint."""
    start_s: Annotated[Seconds, Field(gt=0)] = 60.0
    """How long its controller may take from a request until it reports that the set runs."""
    warm_up_s: Seconds = 10.0
    cool_down_s: Seconds = 60.0

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.min_kw > self.max_kw:
            raise ValueError(f"min_kw ({self.min_kw:g}) is above max_kw ({self.max_kw:g})")
        if self.fixed_kw and not self.min_kw <= self.fixed_kw <= self.max_kw:
            raise ValueError(f"fixed_kw ({self.fixed_kw:g}) is outside min_kw to max_kw")
        if self.fixed_kw and not self.can_stop:
            raise ValueError("fixed_kw needs can_stop = true; or else set min_kw and max_kw to it")
        return self

    @property
    def remark(self) -> str | None:
        """What its owner may have overlooked."""
        keys = [
            k for k in ("start_cost", "min_run_minutes", "min_rest_minutes") if getattr(self, k)
        ]
        if self.can_stop or not keys:
            return None
        return f"{self.field}.{keys[0]} has no effect without can_stop = true; the set never stops"

    @property
    def range_kw(self) -> Range:
        least_kw, most_kw = self.running_kw
        return 0.0 if self.can_stop else least_kw, most_kw

    @property
    def running_kw(self) -> Range:
        """Its range while it is on load beside the grid."""
        return (self.fixed_kw, self.fixed_kw) if self.fixed_kw else (self.min_kw, self.max_kw)

    def with_range(self, least_kw: float, most_kw: float) -> Self:
        """A set that can stop keeps its minimum load, unless it is given a higher one."""
        least_kw = max(least_kw, self.min_kw) if self.can_stop else least_kw
        update = {"min_kw": min(least_kw, most_kw), "max_kw": most_kw}
        return self.model_copy(update=update | {"fixed_kw": self.fixed_kw and most_kw})

    def while_running(self) -> "Generator":
        """A set that is on load is steered like one that never stops."""
        return self.model_copy(update={"can_stop": False, "fixed_kw": None})

    @property
    def lead_s(self) -> float:
        """How long it may take from a request until it takes load."""
        return self.start_s + self.warm_up_s

    @property
    def cost_terms(self) -> tuple[float, float]:
        return self.cost_per_mwh, self.cost_per_mw2h

    def cost_of_running(self, running: Vector, hours: Vector) -> float:
        """The starts, and the hours on at any load. `running` is 1 or 0 for each step."""
        starts = np.diff(running, prepend=float(self.run.on)).clip(min=0).sum()
        return float(self.start_cost * starts + self.running_cost_per_h * running @ hours)

    @property
    def merit(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """Cheap fuel is called first, and dear fuel is cut first."""
        return (1, self.cost_per_mwh), (0, -self.cost_per_mwh)

    def ratings_in(self, reading: Reading) -> dict[str, float | None]:
        return {"max_kw": reading.rated_kw}

    @property
    def run(self) -> Run:
        """Where it stands when a plan begins. By the config it has served any minimum time."""
        return Run(on=bool(self.initial_kw) or not self.can_stop)

    @property
    def held_hours(self) -> float:
        """How much longer it must stay on, or off."""
        least_hours = (self.min_run_minutes if self.run.on else self.min_rest_minutes) / 60
        return 0.0 if self.run.hours is None else max(least_hours - self.run.hours, 0.0)

    @property
    def initial_state(self) -> AssetState:
        return AssetState(previous_kw=self.initial_kw or 0.0 if self.can_stop else self.initial_kw)

    def starting_from(self, state: AssetState) -> "Generator":
        unit = self
        if state.previous_kw is not None:
            unit = self.model_copy(update={"initial_kw": max(state.previous_kw, 0.0)})
        if not self.can_stop:
            return unit
        run = state.run or self.run
        fields = dict(unit) | ({} if run.on else {"initial_kw": 0.0})
        return _UnderWay.model_validate(fields | {"measured_run": run})

    def formulate(self, model: Model) -> Formulation:
        """(5), (6): range, reserve around scenario 0, and ramps between envelopes.

        hi[t] - lo[t-1] <= ramp_up dt        hi[t-1] - lo[t] <= ramp_down dt
        """
        power, pu = model.matrix(), model.pu
        (lo, hi), asked = model.envelope(power), model.overridden.get(self.name)
        if not model.is_rolling:
            least, most = (np.full(lo.shape, kw) for kw in self.range_kw)
            if not (self.can_stop and model.is_bound):
                previous_kw = self.initial_state.previous_kw
                least[0, 0], most[0, 0] = self.reach_kw(previous_kw, model.step_hours)
            if asked:
                least[0, asked.out] = 0.0
            model.require(lo >= pu(least), hi <= pu(most))
        model.pay(power, *self.cost_terms)

        down, up = self.ramp_kw(model.step_hours)
        running, leap_down, leap_up = None, 0.0, 0.0
        if self.can_stop:
            running, starts, stops = self._formulate_switching(model, lo, hi)
            leap_down = pu(max(self.running_kw[0] - down, 0.0)) * stops[:, 1:]
            leap_up = pu(max(self.running_kw[0] - up, 0.0)) * starts[:, 1:]
        elif self.running_cost_per_h:
            model.pay(np.ones(lo.shape), pu(KW_PER_MW * self.running_cost_per_h))
        if asked:
            further = pu(asked.leaps_kw((down, up), self.range_kw))
            leap_down, leap_up = leap_down + further[:1], leap_up + further[1:]

        limits: list[tuple[Expression, float | None]] = []
        if len(model.hours) > 1 and not (self.can_stop and model.is_bound):
            rise, fall = hi[:, 1:] - lo[:, :-1], hi[:, :-1] - lo[:, 1:]
            limits += [(rise - leap_up, up), (fall - leap_down, down)]
        if hi is not power:
            limits += [(hi - power[:1], self.reserve_up_kw), (power[:1] - lo, self.reserve_down_kw)]
        span = self.range_kw[1] - self.range_kw[0]
        model.require(*(change <= pu(kw) for change, kw in limits if kw is not None and kw < span))
        return Formulation(power, running=running)

    def _formulate_switching(
        self, model: Model, lo: Expression, hi: Expression
    ) -> tuple[Expression, Expression, Expression]:
        """One decision for all scenarios. Here it may be a fraction; the planner makes it whole.

        min on <= lo        hi <= max on        on[t] - on[t-1] = starts[t] - stops[t]
        starts within the minimum run <= on        stops within the minimum rest <= 1 - on
        """
        steps, pu, (least_kw, most_kw) = len(model.hours), model.pu, self.running_kw
        running, starts, stops = model.row(steps + 1), model.row(steps), model.row(steps)
        on = running[:, 1:]
        model.require(lo >= pu(least_kw) * on, hi <= pu(most_kw) * on)
        model.require(on - running[:, :-1] == starts - stops, starts >= 0, stops >= 0)
        if model.is_bound:
            model.require(running >= 0, running <= 1)
        else:
            model.require(model.recent(starts, self.min_run_minutes / 60) <= on)
            model.require(model.recent(stops, self.min_rest_minutes / 60) <= 1 - on)
        model.pay(on, pu(KW_PER_MW * self.running_cost_per_h))
        model.pay(starts, pu(KW_PER_MW * self.start_cost) / model.hours)
        return running, starts, stops

    def limits_kw(self, moment: Moment) -> Range:
        """Each setpoint is within a ramp of the last step's mean, so this step's mean is too.

        That limit is not worth a blackout, so it does not hold in an island.
        """
        previous_kw = None if moment.islanded else moment.state.previous_kw
        return self.reach_kw(previous_kw, moment.step_hours)

    def reach_kw(self, previous_kw: float | None, hours: float) -> Range:
        """Whatever its ramps, a set may start to its minimum load, and stop from there."""
        low_kw, high_kw = super().reach_kw(previous_kw, hours)
        if not self.can_stop or previous_kw is None:
            return low_kw, high_kw
        least_kw = self.running_kw[0]
        is_low = previous_kw < least_kw or math.isclose(previous_kw, least_kw, rel_tol=0.01)
        return 0.0 if is_low else low_kw, max(high_kw, least_kw)

    def ramp_kw(self, hours: float) -> tuple[float, float]:
        down, up = (
            self.max_kw if rate is None else min(rate * hours, self.max_kw)
            for rate in (self.ramp_down_kw_per_h, self.ramp_up_kw_per_h)
        )
        return down, up


class _UnderWay(Generator):
    """The generator of a plan. Its further field is measured, so a config cannot set it."""

    measured_run: Run

    @property
    def run(self) -> Run:
        return self.measured_run
