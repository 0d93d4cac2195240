"""The site's QP (5)-(14), written once in cvxpy and compiled to plain matrices.

Each asset adds its own part. This module adds the tie, the limits that assets share, and the power
balance.

Powers are fractions of `Problem.size_kw` and prices are fractions of `price_unit`, so a 20 kW
site paying in rupiah gives the solver the same numbers as a 3 MW one paying in euros. The price
of the trade is left out: the planner adds it to the compiled cost in each round.

`hi` and `lo` bound a power over all scenarios. Limits are put on them alone, which keeps the
problem small and makes any mix of the scenarios feasible.

An elastic model lets the requirements that may be out of reach give way, at penalties that rank
them. The limits of generators, batteries and the tie never give way.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from edge_mgo.assets.model import Expression, Formulation
from edge_mgo.planning.builder import Builder
from edge_mgo.planning.problem import Problem
from edge_mgo.planning.program import Program
from edge_mgo.planning.template import Columns, Key, Template
from tieline_core.arrays import Matrix
from tieline_core.market import KW_PER_MW

# Penalties per MWh, in units of the dearest price or cost that the site sees.
UNSERVED = 1000.0
BEYOND_THE_CONNECTION = 100.0
OFF_HELD_SETPOINT = 90.0
OFF_AGREED_TRADE = 50.0

FAR = 2.0
"""A power that no site reaches, in its own units. A larger bound would upset the solver."""


@dataclass(frozen=True)
class Compiled:
    """The matrices, and the columns at which each `[scenario][step]` variable lies."""

    program: Program
    template: Template
    size_kw: float
    price_unit: float
    trade: Columns
    volume: Columns
    """At least the size of the trade; the fee is paid on it."""
    power: dict[str, Columns]
    """Of each steered asset."""
    throughput: dict[str, Columns]
    """Each battery's charge plus discharge."""
    running: dict[str, Columns]
    """One row for each generator that can stop, from the step before the plan."""
    unserved: Columns | None
    peaks: Columns | None
    """Per scenario and month, the highest import, if the site pays for that by itself."""


def compile_site(problem: Problem, *, elastic: bool) -> Compiled:
    model = Builder(
        weights=problem.terms.scenarios.weights,
        hours=problem.hours,
        step_hours=problem.terms.grid.step_hours,
        days=problem.days,
        available=problem.available_kw,
        size_kw=problem.size_kw,
        price_unit=dearest_price(problem),
        elastic=elastic,
        charges_early=problem.charges_early,
        overridden=problem.overridden,
    )
    parts = {name: asset.formulate(model) for name, asset in problem.plant.steered.items()}
    compiled = finish(model, problem, parts, model.pu(demand_kw(problem)))
    return replace(compiled, program=compiled.template.filled(bounds(problem, model.size_kw)))


def finish(
    model: Builder, problem: Problem, parts: Mapping[str, Formulation], demand: Expression
) -> Compiled:
    """Add the site's own part to the assets' `parts`, and compile. `bounds` fills in the limits."""
    trade, volume = _tie(model, problem)
    peaks = _connection(model, problem, trade)
    _joints(model, problem, parts)
    _overrides(model, problem, parts)
    unserved = _balance(model, sum((part.power for part in parts.values()), trade) - demand)
    template = model.compile()

    def columns(field: str) -> dict[str, Columns]:
        variables = {name: getattr(part, field) for name, part in parts.items()}
        return {name: template.columns(v) for name, v in variables.items() if v is not None}

    return Compiled(
        template.program,
        template,
        model.size_kw,
        model.price_unit,
        template.columns(trade),
        template.columns(volume),
        power=columns("power"),
        throughput=columns("throughput"),
        running=columns("running"),
        unserved=None if unserved is None else template.columns(unserved),
        peaks=None if peaks is None else template.columns(peaks),
    )


def bounds(problem: Problem, size_kw: float) -> dict[Key, ArrayLike]:
    """The limits that change from plan to plan, in the model's units."""
    kw: dict[Key, ArrayLike] = {}
    if problem.limits_kw is not None:
        kw["tie", "least"], kw["tie", "most"] = problem.tie_range_kw
    if connection := problem.terms.connection:
        kw["connection", "least"] = -connection.export_limit_kw
        kw["connection", "most"] = connection.import_limit_kw
        kw["peak",] = [so_far for _, so_far in connection.peaks_so_far(problem.terms.grid)]
    for index, joint in enumerate(problem.joints):
        for side, bound in (("least", joint.least_kw), ("most", joint.most_kw)):
            if bound is not None:
                kw[f"joint {index}", side] = np.broadcast_to(bound, problem.terms.shape).ravel("F")
    return {key: np.divide(values, size_kw).clip(-FAR, FAR) for key, values in kw.items()}


def dearest_price(problem: Problem) -> float:
    """The dearest price or marginal cost in the problem."""
    terms, costs = problem.terms, []
    for asset in problem.plant.steered.values():
        per_mwh, per_mw2h = asset.cost_terms
        daily_per_mwh = float(asset.cost_of_day(np.array([KW_PER_MW]))[0])
        rise = 2 * per_mw2h * asset.range_kw[1] / KW_PER_MW if per_mw2h else 0.0
        costs.append(abs(per_mwh) + daily_per_mwh + rise)
    prices = np.maximum(np.abs(terms.floor), np.abs(terms.ceiling)) + terms.fee
    return max([float(prices.max()), *costs]) or 1.0


def _tie(model: Builder, problem: Problem) -> tuple[Expression, Expression]:
    """(11): |trade| <= volume <= the tie limit. The trade is as agreed wherever one is."""
    trade, volume = model.matrix(), model.matrix()
    limit = min(model.pu(problem.plant.tie_limit_kw), FAR)
    if limit == 0:
        model.require(trade == 0, volume == 0)
    else:
        model.require(trade <= volume, -trade <= volume, volume <= limit)
    if problem.limits_kw is not None:
        least, most = (_given(model, "tie", side) for side in ("least", "most"))
        model.require(trade >= least, trade <= most)
    if problem.agreed_kw is not None:
        steps = np.flatnonzero(~np.isnan(problem.agreed_kw[0]))
        away = trade[:, steps] - model.pu(problem.agreed_kw[:, steps])
        off = model.slack(OFF_AGREED_TRADE * problem.hours[steps], away.shape)
        model.require(away <= off, -away <= off)
    model.pay(volume)
    return trade, volume


def _connection(model: Builder, problem: Problem, trade: Expression) -> Expression | None:
    """Hold the site's own part of the connection. Returns its peaks, if they cost anything."""
    if (connection := problem.terms.connection) is None:
        return None
    least, most = (_given(model, "connection", side) for side in ("least", "most"))
    beyond = model.slack(BEYOND_THE_CONNECTION * model.hours, trade.shape)
    model.require(trade >= least - beyond, trade <= most + beyond)
    if not connection.peak_per_kw:
        return None
    months = problem.terms.grid.months
    peaks, so_far = cp.Variable((trade.shape[0], len(months))), model.given(("peak",), len(months))
    for index, steps in enumerate(months):
        peak = peaks[:, index : index + 1]
        model.require(peak >= so_far[index], trade[:, steps] <= peak)
    return peaks


def _joints(model: Builder, problem: Problem, parts: Mapping[str, Formulation]) -> None:
    for index, joint in enumerate(problem.joints):
        total, key = sum(parts[name].power for name in joint.names), f"joint {index}"
        if joint.least_kw is not None:
            model.require(total >= _given(model, key, "least", len(model.weights)))
        if joint.most_kw is not None:
            model.require(total <= _given(model, key, "most", len(model.weights)))


def _overrides(model: Builder, problem: Problem, parts: Mapping[str, Formulation]) -> None:
    """An asset that is out gives nothing. A renewable's overrides are already in its band.

    A held setpoint matters more in earlier steps, since the controller holds it for as long as it
    can. The penalty stays above that of an agreed trade.
    """
    for name, asked in problem.overridden.items():
        if name not in parts or name in problem.available_kw:
            continue
        out, held = np.flatnonzero(asked.out), np.flatnonzero(~np.isnan(asked.hold_kw))
        if len(out):
            model.require(parts[name].power[:, out] == 0)
        if len(held):
            away = parts[name].power[:, held] - model.pu(asked.hold_kw[None, held])
            penalty = OFF_HELD_SETPOINT * np.linspace(1.0, 0.85, len(held)) * model.hours[held]
            off = model.slack(penalty, away.shape)
            model.require(away <= off, -away <= off)


def _given(model: Builder, name: str, side: str, rows: int = 1) -> Expression:
    shape = rows, len(model.hours)
    return cp.reshape(model.given((name, side), rows * len(model.hours)), shape, order="F")


def demand_kw(problem: Problem) -> Matrix:
    """What the tie and the steered assets must supply between them."""
    demand: Matrix = problem.load_kw.copy()
    for name, available_kw in problem.available_kw.items():
        if name not in problem.plant.steered:
            demand -= available_kw
    return demand


def _balance(model: Builder, spare: Expression) -> Expression | None:
    """(14b): supply meets demand in every scenario and step. Returns the unserved load."""
    if not model.elastic:
        model.require(spare == 0)
        return None
    unserved = model.matrix()
    size = model.slack(UNSERVED * model.hours, unserved.shape)
    model.require(spare + unserved == 0, unserved <= size, -unserved <= size)
    return unserved
