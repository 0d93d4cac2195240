"""The optimisation model, as an asset sees it while it adds its own part.

The planner and the backtest's bound each implement it with cvxpy. Assets use only these methods
and arithmetic, so the idle daemon can import them without loading a solver.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from edge_mgo.assets.override import Overridden
from tieline_core.arrays import Matrix, Vector

Expression = Any
"""A cvxpy expression or constraint. Powers have the shape `[scenario][step]`."""

OFF_FINAL_ENERGY = 5.0
"""The penalty for missing an energy target, per MWh and in units of the dearest price."""


@dataclass(frozen=True)
class Formulation:
    power: Expression
    throughput: Expression | None = None
    """Charge plus discharge, where the two are separate variables."""
    stored: Expression | None = None
    """The energy that it gains in each step of scenario 0."""
    running: Expression = None
    """One row, from the step before the plan: 1 where it is on, and 0 where it is off."""


class Model(Protocol):
    hours: Vector
    """The length of each step. Part of the first may have passed."""
    step_hours: float
    elastic: bool
    """Whether targets that may be out of reach can give way."""
    is_bound: bool
    """Whether only the plant's own limits apply, with no targets, as for perfect foresight."""
    is_rolling: bool
    """Whether the planner itself bounds each power and reservoir. The asset then leaves out all
    that depends on its state or on the weather."""
    charges_early: bool
    """Where it costs the same, charge sooner, since a battery may take less as it fills."""
    price_unit: float
    """The dearest price or cost in the model."""
    overridden: Mapping[str, Overridden]
    """What the owner asks, by asset. The planner itself sets the powers of those steps."""

    def pu(self, kw: Any) -> Any:
        """A power or an energy in the model's own units."""

    def available_kw(self, name: str) -> Matrix:
        """What the weather offers a renewable."""

    def matrix(self) -> Expression:
        """A new variable for each scenario and step."""

    def row(self, length: int) -> Expression:
        """A new variable for each step, which all scenarios share."""

    def recent(self, row: Expression, hours: float) -> Expression:
        """Per step, the sum over itself and the steps that began less than `hours` before it."""

    def envelope(self, power: Expression) -> tuple[Expression, Expression]:
        """(6a): one row each that bounds a power from below and above, over all scenarios."""

    def upper_envelope(self, power: Expression) -> Expression: ...

    def require(self, *constraints: Expression) -> None: ...

    def slack(self, penalty: float | Vector, shape: tuple[int, ...] = ()) -> Expression:
        """Room for a target to give way. It is zero unless the model is elastic."""

    def energy(self, power: Expression) -> Expression:
        """Per step, for one row of powers."""

    def cumulative(self, energy: Expression) -> Expression: ...

    def daily_energy(self, power: Expression) -> Expression:
        """Per row of powers, the energy of each day that the horizon touches."""

    def first_day(self, value: float) -> Vector:
        """Per day: `value` for the first, and zero for the others."""

    def pay(self, power: Expression, per_mwh: float | Vector = 0.0, per_mw2h: float = 0.0) -> None:
        """Add the running cost `a P^2 + b P`."""

    def pay_for_excess(self, energy: Expression, per_mwh: float) -> None:
        """Pay for an energy per scenario and day, wherever it is above zero."""
