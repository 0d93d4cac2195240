"""Ways to find the clearing prices. Each sees tie limits and bids, and nothing else of a site."""

from collections.abc import Collection, Mapping

from pso_coordinator.market.clearing.admm import Admm
from pso_coordinator.market.clearing.method import ClearingSettings, Method, Progress
from pso_coordinator.market.clearing.sizes import default_tolerance_kw
from pso_coordinator.market.clearing.subgradient import Subgradient
from pso_coordinator.market.clearing.turns import Turns
from tieline_core.arrays import Matrix
from tieline_core.market import Terms

__all__ = ["ClearingSettings", "Method", "Progress", "start_clearing"]


def start_clearing(
    settings: ClearingSettings,
    terms: Terms,
    tie_limits_kw: Mapping[str, float],
    choosers: Collection[str] = (),
    declared: Collection[str] = (),
    *,
    fixed_kw: Matrix | None = None,
    after: Method | None = None,
    loosening: float = 1.0,
) -> Method:
    """`choosers` can stop generators. The tie limits of `declared` are only their own word.

    The keywords are for clearing again through the day. With any of them, ADMM is used.

    `fixed_kw` is the net trade of members that do not bid. `after` is an earlier clearing whose
    prices, anchors and penalties are the start, if it was by ADMM. `loosening` multiplies every
    tolerance of the stopping rule with each round.
    """
    clears_again = fixed_kw is not None or after is not None or loosening != 1.0
    if settings.method == "subgradient" and not clears_again:
        tolerance_kw = settings.tolerance_kw or default_tolerance_kw(tie_limits_kw, declared)
        return Subgradient(terms, tolerance_kw, settings.step)
    after = after.admm if isinstance(after, Turns) else after
    admm = Admm(
        terms,
        tie_limits_kw,
        settings.tolerance_kw,
        declared,
        fixed_kw=fixed_kw,
        start=after.carried_to(terms) if isinstance(after, Admm) else None,
        loosening=loosening,
    )
    return Turns(admm, terms, choosers, quick=clears_again) if choosers else admm
