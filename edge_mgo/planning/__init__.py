"""From a site's plant, forecasts and prices to a checked plan.

Only `model`, and `planner` through it, load cvxpy. The daemon runs them in a `worker` process.
"""

from typing import Literal

SolverName = Literal["ecos", "piqp", "clarabel"]
