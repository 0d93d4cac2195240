"""Gathers what a rolling plan needs into a `Problem`.

Forecasts are made for whole days from the history up to midnight, and are then corrected with what
has been measured since. So the costly part is the same all day.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

from adapters.series import SeriesLoader
from adapters.series.pace import SERVES_S
from edge_mgo.assets.plant import Plant
from edge_mgo.forecast.correction import corrected
from edge_mgo.forecast.outlook import Outlook, Past
from edge_mgo.planning.inputs import PlanInputs, outlooks_for, warnings_in
from edge_mgo.planning.problem import Problem
from tieline_core.arrays import Matrix
from tieline_core.market import Terms
from tieline_core.scenarios import Band
from tieline_core.timegrid import TimeGrid

YOUNG_HISTORY = timedelta(days=2)
"""A site with less history than this also learns from the hours since midnight."""


Outlooks = Mapping[str, Outlook]


def read_ahead(
    inputs: PlanInputs, pasts: Mapping[str, Past], cache_dir: Path | None = None
) -> tuple[Problem, list[str]]:
    """The problem, and warnings. What is not yet known of tomorrow is no fault."""
    loader, days = SeriesLoader(inputs.calendar, cache_dir, SERVES_S), inputs.days
    pasts = {name: _up_to(past, days[0]) for name, past in pasts.items()}
    outlooks = outlooks_ahead(inputs.plant, days, loader, pasts)
    warnings, terms = warnings_in(outlooks[0]), list[Terms]()
    if inputs.task.invite is None:
        terms.append(inputs.terms_for(days[0], loader, warnings))
        later = replace(inputs, latest_terms=terms[0])
        terms += [later.terms_for(day, loader, []) for day in days[1:]]
    return rolling_problem(inputs, outlooks, terms, inputs.limits_kw(loader, warnings)), warnings


def outlooks_ahead(
    plant: Plant, days: Sequence[TimeGrid], loader: SeriesLoader, pasts: Mapping[str, Past]
) -> list[Outlooks]:
    """For each day. Today's stands in for what a later one lacks."""
    found = [outlooks_for(plant, day, loader, pasts) for day in days]
    for day, outlooks in zip(days[1:], found[1:], strict=True):
        for name in [name for name, outlook in outlooks.items() if outlook.warning]:
            band = found[0][name].band
            sides = (
                day.by_the_clock(kw, days[0]) for kw in (band.forecast, band.lower, band.upper)
            )
            outlooks[name] = replace(found[0][name], band=outlooks[name].completed(Band(*sides)))
    return [*found]


def rolling_problem(
    inputs: PlanInputs,
    outlooks: Sequence[Outlooks],
    terms: Sequence[Terms],
    limits_kw: Matrix | None,
) -> Problem:
    """Both sequences are by day. In a clearing, the invitation's terms apply instead."""
    task, today = inputs.task, inputs.days[0]
    assert task.measured is not None
    first = today.index_at(task.horizon.start)
    since_midnight = today.model_copy(update={"steps": first + task.horizon.steps})
    bands = {}
    for name, outlook in outlooks[0].items():
        band = Band.joined([day[name].band for day in outlooks], slice(since_midnight.steps))
        if name in task.measured:
            band = corrected(
                replace(outlook, band=band), since_midnight, task.measured[name], task.at
            )
        bands[name] = Band.joined([band], slice(first, None))
    if task.invite:
        return inputs.posed(task.invite.terms, 1, bands, limits_kw, outlooks[0])
    alone = inputs.alone(Terms.joined(terms, task.horizon).as_forecast())
    return inputs.posed(alone, 1, bands, limits_kw, outlooks[0])


def _up_to(past: Past, today: TimeGrid) -> Past:
    measured = past.measured
    if measured and measured.starts[0] > (today.start - YOUNG_HISTORY).timestamp():
        return past
    return replace(past, now=today.start, planned_at=past.now)
