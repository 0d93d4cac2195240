"""Which mix of a plan's scenarios to follow. Any mix keeps every limit of the plant."""

import numpy as np

from tieline_core.arrays import Vector

_NO_BAND_KW = 1e-6


def level_of(demand_kw: float, planned_kw: Vector, levels: Vector) -> float | None:
    """Where a demand lies in its band: 0 as forecast, +1 and -1 at the edges, and on beyond.

    `None` if the plan has no band on that side.
    """
    off_kw = demand_kw - planned_kw[0]
    side = levels * off_kw > 0
    reach_kw = abs(planned_kw[side].mean() - planned_kw[0]) if side.any() else 0.0
    if reach_kw > _NO_BAND_KW:
        return float(off_kw / reach_kw)
    return 0.0 if np.ptp(planned_kw) > _NO_BAND_KW and abs(off_kw) <= _NO_BAND_KW else None


def own_mix(level: float, levels: Vector) -> Vector:
    """Alone: scenario 0 blended with the mean of the scenarios at the site's own level."""
    side, weights = levels * level > 0, np.zeros(len(levels))
    if side.any():
        weights[side] = min(abs(level), 1.0) / side.sum()
    weights[0] = 1 - weights.sum()
    return weights


def nearest_mix(signal: Vector, planned_kw: Vector, demand_kw: float) -> Vector:
    """In the market: the mix nearest to the coordinator's whose demand is the measured one.

    It is the projection onto the simplex of `signal + k * planned`. Its demand is piecewise linear
    in k, so Newton's method finds k in a few steps, and bisection catches any that overshoots.
    """
    span_kw = np.ptp(planned_kw)
    if span_kw <= _NO_BAND_KW:
        return signal
    scaled = (planned_kw - planned_kw.min()) / span_kw
    wanted = min(max((demand_kw - planned_kw.min()) / span_kw, 0.0), 1.0)
    # By this k, all weight lies on the scenarios at one edge.
    high = 2 / np.diff(np.unique(scaled.round(6))).min()
    low, k, mix = -high, 0.0, signal
    for _ in range(60):
        mix = _onto_simplex(signal + k * scaled)
        if abs(miss := mix @ scaled - wanted) < 1e-7:
            break
        low, high = (low, k) if miss > 0 else (k, high)
        used = scaled[mix > 0]
        slope = used @ used - used.sum() ** 2 / len(used)
        k = k - miss / slope if slope > 1e-12 else np.inf
        k = k if low < k < high else (low + high) / 2
    return mix


def _onto_simplex(point: Vector) -> Vector:
    largest_first = np.sort(point)[::-1]
    shift = ((np.cumsum(largest_first) - 1) / np.arange(1, len(point) + 1)).max()
    projected: Vector = np.maximum(point - shift, 0.0)
    return projected
