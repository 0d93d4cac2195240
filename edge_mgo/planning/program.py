"""A separable QP as plain matrices: what cvxpy compiles to, and what a solver takes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from tieline_core.arrays import Vector


@dataclass(frozen=True)
class Program:
    """Minimise `sum(curvature / 2 * (x - centre)^2) + cost @ x`.

    Subject to `equal @ x == equal_to` and `below @ x <= below_of`. Matrices are sparse, by column.
    """

    curvature: Vector
    centre: Vector
    cost: Vector
    equal: Any
    equal_to: Vector
    below: Any
    below_of: Vector

    @property
    def linear_cost(self) -> Vector:
        """The linear term once the squares are multiplied out."""
        return self.cost - self.curvature * self.centre

    def with_zero(self, rows: Any) -> "Program":
        """Also require `rows @ x == 0`."""
        return replace(
            self,
            equal=sparse.vstack([self.equal, rows], format="csc"),
            equal_to=np.concatenate([self.equal_to, np.zeros(rows.shape[0])]),
        )
