"""What a plan could not deliver: which asset, when, and by how much."""

from collections.abc import Iterator

import numpy as np

from edge_mgo.assets.asset import Miss
from edge_mgo.assets.plant import LOAD, TIE
from edge_mgo.planning.plan import Plan, Shortfall
from edge_mgo.planning.problem import Problem
from tieline_core.arrays import Matrix, Vector

NOTICEABLE = 1e-4
"""Of the site's size."""


def unserved(plan: Plan, problem: Problem) -> list[Shortfall]:
    least_kw, kw = NOTICEABLE * problem.size_kw, plan.unserved_kw

    def overloads(subject: str, what: str, over_kw: Matrix) -> Iterator[Shortfall]:
        return _shortfalls(plan, subject, Miss(what, "kW", least_kw, over_kw.max(0)), over_kw[0])

    found: list[Shortfall] = []
    if connection := problem.terms.connection:
        over_kw = np.abs(connection.overload_kw(plan.trade_kw))
        found += overloads(TIE, "passes its part of the shared connection by up to", over_kw)
    if not kw.any():
        return found
    return [
        *found,
        *overloads(LOAD, "goes unserved by up to", kw),
        *overloads(TIE, "cannot export a surplus of", -kw),
    ]


def missed_targets(plan: Plan, problem: Problem) -> list[Shortfall]:
    least_kw, misses = NOTICEABLE * problem.size_kw, list[tuple[str, Miss]]()
    for name, asset in problem.plant.steered.items():
        found = asset.misses(plan.power_kw[name], plan.hours, plan.days, least_kw)
        misses += [(name, miss) for miss in found]
    if problem.agreed_kw is not None:
        off_kw = np.nan_to_num(np.abs(plan.trade_kw - problem.agreed_kw)).max(axis=0)
        misses.append((TIE, Miss("leaves the agreed trade by up to", "kW", 10 * least_kw, off_kw)))
    return [each for subject, miss in misses for each in _shortfalls(plan, subject, miss)]


def _shortfalls(
    plan: Plan, subject: str, miss: Miss, overload_kw: Vector | None = None
) -> Iterator[Shortfall]:
    """One for each run of steps in which the miss matters. `overload_kw` is scenario 0's."""
    edges = np.flatnonzero(np.diff(np.r_[0, miss.amounts > miss.least, 0]))
    for first, stop in edges.reshape(-1, 2).tolist():
        steps = (first, stop) if miss.at_step is None else (miss.at_step + 1,) * 2
        start, end = map(plan.grid.start_of, steps)
        amount = float(miss.amounts[first:stop].max())
        is_overload = overload_kw is not None and bool(overload_kw[first:stop].max() > miss.least)
        yield Shortfall(
            subject=subject,
            what=miss.what,
            start=start,
            end=end,
            amount=amount,
            unit=miss.unit,
            is_overload=is_overload,
        )
