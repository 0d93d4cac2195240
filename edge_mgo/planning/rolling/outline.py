"""What the rolling problems need to know of a site, and the compiled problems that fit it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from edge_mgo.assets.asset import Asset, Range
from edge_mgo.assets.battery import Battery
from edge_mgo.assets.reservoir import Reservoir
from edge_mgo.planning import SolverName
from edge_mgo.planning.builder import Builder
from edge_mgo.planning.problem import Problem
from edge_mgo.planning.solvers import Solvers
from edge_mgo.planning.start import Start
from tieline_core.arrays import Matrix, Vector

MOST_KEPT = 400
Compiled = TypeVar("Compiled")


@dataclass(frozen=True)
class Outline:
    """Everything but `start` and the forecasts is the same from day to day at one time of day."""

    problem: Problem
    start: Start
    stateless: dict[str, Asset]
    """The steered assets at their true ratings, with nothing of their present state."""

    @cached_property
    def size_kw(self) -> float:
        return round_scale(self.problem.size_kw)

    @cached_property
    def dispatchable(self) -> dict[str, Asset]:
        return {n: a for n, a in self.stateless.items() if n not in self.problem.available_kw}

    @cached_property
    def reservoirs(self) -> dict[str, Reservoir]:
        found = {n: a.reservoir(self.start.state_of(n)) for n, a in self.dispatchable.items()}
        return {name: self._bridging(name, each) for name, each in found.items() if each}

    @cached_property
    def shape(self) -> Hashable:
        """Two outlines of one site with the same shape differ only in their given values."""
        problem, start = self.problem, self.start
        sizes = tuple(start.range_kw.items()), tuple(start.capacity_kwh.items())
        steps = problem.hours.tobytes(), tuple(problem.day_starts)
        connection = problem.terms.connection
        months = connection and connection.peak_per_kw and problem.terms.grid.months[0].stop
        asked = tuple((name, each.key) for name, each in problem.overridden.items())
        return tuple(self.stateless), sizes, steps, self.size_kw, months, asked

    def builder(self, price_unit: float, *, elastic: bool) -> Builder:
        problem = self.problem
        return Builder(
            weights=np.ones(1),
            hours=problem.hours,
            step_hours=problem.terms.grid.step_hours,
            days=problem.days,
            available={},
            size_kw=self.size_kw,
            price_unit=price_unit,
            elastic=elastic,
            is_rolling=True,
            charges_early=True,
            overridden=problem.overridden,
        )

    def in_service(self, name: str) -> Vector:
        """Per step, 0 where the owner has taken the asset out, and 1 elsewhere."""
        asked = self.problem.overridden.get(name)
        return np.where(asked.out, 0.0, 1.0) if asked else np.ones(len(self.problem.hours))

    def range_kw(self, name: str) -> Matrix:
        """An asset's least power in each step, and its most."""
        return np.outer(self.stateless[name].range_kw, self.in_service(name))

    def ramps_kw(self, name: str) -> Matrix:
        """How far an asset may fall into each step but the first, and how far it may rise."""
        asset, asked = self.stateless[name], self.problem.overridden.get(name)
        ramp_kw = asset.ramp_kw(self.problem.terms.grid.step_hours)
        steady_kw = np.outer(ramp_kw, np.ones(len(self.problem.hours) - 1))
        return steady_kw + asked.leaps_kw(ramp_kw, asset.range_kw) if asked else steady_kw

    def least_kwh(self, name: str) -> Vector:
        """Per step, the level that a reservoir should keep, with any raised backup charge."""
        reservoir, unit = self.reservoirs[name], self.stateless[name]
        least_kwh = np.full(len(self.problem.hours), reservoir.least_kwh)
        if (asked := self.problem.overridden.get(name)) and isinstance(unit, Battery):
            least_kwh += (asked.backup_soc - unit.floor_soc).clip(min=0) * unit.capacity_kwh
            return least_kwh.clip(max=reservoir.most_kwh)
        return least_kwh

    def first_reach_kw(self, name: str) -> Range:
        """The powers that an asset's ramp leaves open in the running step."""
        if not self.in_service(name)[0]:
            return 0.0, 0.0
        previous_kw = self.problem.plant.steered[name].initial_state.previous_kw
        return self.stateless[name].reach_kw(previous_kw, self.problem.terms.grid.step_hours)

    def spans(self, reservoir: Reservoir) -> list[slice]:
        """The runs of steps through which a reservoir's level is carried."""
        return self.problem.days if reservoir.daily else [slice(0, len(self.problem.hours))]

    def last_steps(self, reservoir: Reservoir) -> list[int]:
        return [span.stop - 1 for span in self.spans(reservoir)]

    def carried(self, reservoir: Reservoir) -> Any:
        """The matrix that turns the levels at the steps' ends into those at their starts."""
        kept = np.ones(len(self.problem.hours))
        kept[self.last_steps(reservoir)] = 0.0
        return sparse.diags(kept[:-1], -1, shape=(len(kept), len(kept)))

    def opening_kwh(self, reservoir: Reservoir) -> Vector:
        """Per step, the energy that `carried` does not bring: the level that the plan starts at."""
        opening = np.zeros(len(self.problem.hours))
        opening[0] = reservoir.level_kwh
        return opening

    def _bridging(self, name: str, reservoir: Reservoir) -> Reservoir:
        """A battery keeps enough to stand in for a generator that has to be started."""
        plant = self.problem.plant
        if reservoir.daily or not plant.stoppable:
            return reservoir
        kw = min(self.stateless[name].range_kw[1], sum(unit.max_kw for unit in plant.stoppable))
        least_kwh = reservoir.least_kwh + reservoir.draw_kw(kw) * plant.bridging_hours
        return replace(reservoir, least_kwh=min(least_kwh, reservoir.most_kwh))


class Compilations:
    """One site's compiled problems. Compiling takes far longer than solving."""

    def __init__(self, solver: SolverName) -> None:
        self.solver = solver
        self._kept: dict[Hashable, tuple[Any, Solvers]] = {}

    def get(self, key: Hashable, compile_it: Callable[[], Compiled]) -> tuple[Compiled, Solvers]:
        kept = self._kept.pop(key, None) or (compile_it(), Solvers(self.solver))
        self._kept[key] = kept
        if len(self._kept) > MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return kept


def round_scale(value: float) -> float:
    """The next power of four. A scale need not be exact, and a round one seldom changes."""
    return float(4.0 ** np.ceil(np.log2(value) / 2))
