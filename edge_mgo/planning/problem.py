"""Everything about one site that a plan depends on, apart from the market's prices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edge_mgo.assets.joint import Joint, clipped, joints
from edge_mgo.assets.override import Overridden, Override, by_step
from edge_mgo.assets.plant import LOAD, Plant
from edge_mgo.planning.plan import steps_by_day
from tieline_core.arrays import Matrix, Vector
from tieline_core.market import Terms
from tieline_core.scenarios import Band


@dataclass(frozen=True)
class Problem:
    """`plant` carries the starting state, and `terms.grid` is the horizon."""

    plant: Plant
    terms: Terms
    column: int
    bands: Mapping[str, Band]
    """The load's and each renewable's, by name."""
    first_step_left: float = 1.0
    """The fraction of the first step that is still to come."""
    day_starts: Sequence[int] = (0,)
    """The steps at which the horizon begins, and at which each later day does."""
    agreed_kw: Matrix | None = None
    """The commitments: trades to keep to where possible, with NaN in steps that have none."""
    charges_early: bool = False
    """Where it costs the same, charge sooner, since a battery may take less as it fills."""
    limits_kw: Matrix | None = None
    """The site's import limit and its export limit, per step, if they are not the tie's."""
    overrides: Sequence[Override] = ()
    unknown: Sequence[str] = ()
    """The load and the renewables that have too little history to be forecast."""

    @cached_property
    def overridden(self) -> dict[str, Overridden]:
        return by_step(self.overrides, self.terms.grid, self.hours)

    @cached_property
    def tie_range_kw(self) -> tuple[Vector, Vector]:
        """Per step, the least and the most that the site may import."""
        limit_kw = np.full((2, self.terms.grid.steps), self.plant.tie_limit_kw)
        most_kw, export_kw = limit_kw if self.limits_kw is None else self.limits_kw
        return -export_kw, most_kw

    @cached_property
    def hours(self) -> Vector:
        hours = np.full(self.terms.grid.steps, self.terms.grid.step_hours)
        hours[0] *= self.first_step_left
        return hours

    @property
    def days(self) -> list[slice]:
        return steps_by_day(self.day_starts, self.terms.grid.steps)

    @cached_property
    def levels(self) -> Vector:
        return self.terms.scenarios.levels(self.column)

    @cached_property
    def load_kw(self) -> Matrix:
        band = self.bands.get(LOAD)
        return band.at(self.levels) if band else np.zeros(self.terms.shape)

    @cached_property
    def available_kw(self) -> dict[str, Matrix]:
        offered = {u.name: self.bands[u.name].at(-self.levels) for u in self.plant.renewables}
        return clipped(self.plant, offered)

    @cached_property
    def joints(self) -> list[Joint]:
        steered, available = self.plant.steered, self.available_kw
        unsteered_kw = {name: kw for name, kw in available.items() if name not in steered}
        return joints(self.plant, sum(available.values(), -self.load_kw), unsteered_kw)

    @cached_property
    def size_kw(self) -> float:
        """More than the site could ever buy or sell: the scale of its powers."""
        uncertain = sum(map(np.abs, self.available_kw.values()), np.abs(self.load_kw))
        others = (asset for asset in self.plant.assets if asset.name not in self.available_kw)
        return max(float(uncertain.max()) + sum(asset.rating_kw or 0.0 for asset in others), 1.0)
