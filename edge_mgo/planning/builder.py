"""Collects the variables, constraints and costs that assets add. It is their `Model`, in cvxpy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from edge_mgo.assets.model import Expression
from edge_mgo.assets.override import Overridden
from edge_mgo.planning.program import Program
from edge_mgo.planning.template import Key, Template
from tieline_core.arrays import Matrix, Vector
from tieline_core.market import KW_PER_MW


@dataclass(kw_only=True)
class Builder:
    """Powers are fractions of `size_kw`, and costs are in units of `price_unit`."""

    weights: Vector
    """The probability of each scenario."""
    hours: Vector
    step_hours: float
    days: Sequence[slice]
    """The steps of each day that the horizon touches."""
    available: Mapping[str, Matrix]
    size_kw: float
    price_unit: float
    elastic: bool = False
    is_bound: bool = False
    is_rolling: bool = False
    charges_early: bool = False
    overridden: Mapping[str, Overridden] = field(default_factory=dict)
    constraints: list[Expression] = field(default_factory=list)
    costs: list[Expression] = field(default_factory=list)
    running_costs: list[Expression] = field(default_factory=list)
    """The part of `costs` that `pay` added, for each scenario and step."""
    _given: dict[Key, Expression] = field(default_factory=dict)

    def given(self, key: Key, size: int) -> Expression:
        """A vector of constants whose values `Template.filled` sets after compiling."""
        self._given[key] = cp.Variable(size)
        return self._given[key]

    def compile(self) -> Template:
        stated = cp.Problem(cp.Minimize(sum(self.costs)), self.constraints)
        data, _, _ = stated.get_problem_data(cp.CLARABEL, canon_backend=cp.CPP_CANON_BACKEND)
        offsets = data[cp.settings.PARAM_PROB].var_id_to_col
        is_given = np.zeros(len(data["c"]), dtype=bool)
        for variable in self._given.values():
            is_given[offsets[variable.id] :][: variable.size] = True
        given_before = np.cumsum(is_given) - is_given
        firsts = {key: given_before[offsets[each.id]] for key, each in self._given.items()}
        rows, equalities = data["A"].tocsr(), data["dims"].zero
        equal, below = rows[:equalities].tocsc(), rows[equalities:].tocsc()
        curvature = data["P"].diagonal() if "P" in data else np.zeros_like(data["c"])
        program = Program(
            curvature=curvature[~is_given],
            centre=np.zeros(np.count_nonzero(~is_given)),
            cost=data["c"][~is_given],
            equal=equal[:, ~is_given],
            equal_to=data["b"][:equalities],
            below=below[:, ~is_given],
            below_of=data["b"][equalities:],
        )
        return Template(
            program,
            {key: slice(first, first + self._given[key].size) for key, first in firsts.items()},
            equal[:, is_given],
            below[:, is_given],
            {identity: first - given_before[first] for identity, first in offsets.items()},
        )

    def pu(self, kw: Any) -> Any:
        return kw / self.size_kw

    def available_kw(self, name: str) -> Matrix:
        return self.available[name]

    def matrix(self) -> Expression:
        return cp.Variable((len(self.weights), len(self.hours)))

    def row(self, length: int) -> Expression:
        return cp.Variable((1, length))

    def recent(self, row: Expression, hours: float) -> Expression:
        begins = np.cumsum(self.hours) - self.hours
        window = (begins[None, :] - begins[:, None] < hours - 1e-9) | np.eye(
            len(begins), dtype=bool
        )
        return row @ sparse.csc_matrix(np.triu(window), dtype=float)

    def envelope(self, power: Expression) -> tuple[Expression, Expression]:
        """With one scenario, both bounds are the power itself."""
        return self._bound(power, -1), self._bound(power, 1)

    def upper_envelope(self, power: Expression) -> Expression:
        return self._bound(power, 1)

    def require(self, *constraints: Expression) -> None:
        self.constraints += constraints

    def slack(self, penalty: float | Vector, shape: tuple[int, ...] = ()) -> Expression:
        if not self.elastic:
            return 0.0
        slack = cp.Variable(shape)
        self.require(slack >= 0)
        self.costs.append(cp.sum(cp.multiply(np.broadcast_to(penalty, shape), slack)))
        return slack

    def energy(self, power: Expression) -> Expression:
        return cp.multiply(self.hours, power)

    def cumulative(self, energy: Expression) -> Expression:
        return cp.cumsum(energy)

    def daily_energy(self, power: Expression) -> Expression:
        return power @ self._hours_by_day

    def first_day(self, value: float) -> Vector:
        return np.array([value, *np.zeros(len(self.days) - 1)])

    def pay(self, power: Expression, per_mwh: float | Vector = 0.0, per_mw2h: float = 0.0) -> None:
        """Each term is weighted by its scenario's probability and by its step's length."""
        weight = np.outer(self.weights, self.hours) / self.price_unit
        terms = [cp.multiply(weight * per_mwh, power)]
        if per_mw2h:
            curvature = per_mw2h * self.size_kw / KW_PER_MW
            terms.append(cp.multiply(weight * curvature, cp.square(power)))
        self.running_costs += terms
        self.costs += map(cp.sum, terms)

    def pay_for_excess(self, energy: Expression, per_mwh: float) -> None:
        excess = cp.Variable(energy.shape)
        self.require(excess >= 0, excess >= energy)
        self.costs.append(per_mwh / self.price_unit * cp.sum(self.weights @ excess))

    def _bound(self, power: Expression, side: int) -> Expression:
        if power.shape[0] == 1:
            return power
        bound = cp.Variable((1, len(self.hours)))
        self.require(power <= bound if side > 0 else bound <= power)
        return bound

    @cached_property
    def _hours_by_day(self) -> Any:
        steps, edges = len(self.hours), [day.start for day in self.days]
        return sparse.csc_matrix((self.hours, np.arange(steps), [*edges, steps]))
