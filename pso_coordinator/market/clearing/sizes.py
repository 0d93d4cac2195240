"""How large the sites count in a clearing. It sets the tolerances and the first penalties.

A size is only what a site says, in its tie limit and its bids. So the largest site counts for no
more than the others can bear out, and cannot loosen the clearing for them.
"""

from collections.abc import Collection, Mapping

import numpy as np

from tieline_core.arrays import Vector

TIE_LIMITS_PER_TOLERANCE = 1200
"""Gives the paper's 5 kW for its four ties of 1.5 MW."""
BELIEVED_KW = 10.0
"""A size up to this needs nothing to bear it out."""
TIMES_THE_BIDS = 4.0
TIMES_THE_OTHERS = 4.0


def default_tolerance_kw(sizes_kw: Mapping[str, float], declared: Collection[str]) -> float:
    """A site that has `declared` its own tie limit counts as no larger than the largest other."""
    most_kw = max(_second_largest(np.array(list(sizes_kw.values()))), BELIEVED_KW)
    total_kw = sum(min(kw, most_kw) if site in declared else kw for site, kw in sizes_kw.items())
    return max(total_kw / TIE_LIMITS_PER_TOLERANCE, 1e-3)


def reach_kw(largest_bids_kw: Vector) -> Vector:
    """For each site, the size beyond which its tie limit is far above anything that is bid."""
    common_kw = min(largest_bids_kw.max(), TIMES_THE_OTHERS * _second_largest(largest_bids_kw))
    sizes_kw: Vector = TIMES_THE_BIDS * largest_bids_kw.clip(min=common_kw)
    return sizes_kw.clip(min=BELIEVED_KW)


def borne_out(amounts: Vector, believed: float) -> Vector:
    """Each site's amount, but at most a few times that of all the others together."""
    if len(amounts) == 1:
        return amounts
    return amounts.clip(max=(TIMES_THE_OTHERS * (amounts.sum() - amounts)).clip(min=believed))


def _second_largest(values: Vector) -> float:
    return float(np.sort(values)[-2:][0])
