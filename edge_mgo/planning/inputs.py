"""Gathers what a plan needs (forecasts, and prices where no market gave them) into a `Problem`."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from adapters.series import SeriesLoader
from edge_mgo.assets.override import Overridden
from edge_mgo.assets.plant import LOAD, Plant
from edge_mgo.forecast.outlook import Outlook, Past, band_for
from edge_mgo.planning.problem import Problem
from edge_mgo.planning.start import Start
from tieline_core.arrays import Matrix, Vector
from tieline_core.connection import Connection
from tieline_core.errors import InputError, located
from tieline_core.market import Terms
from tieline_core.messages import Award, Invite
from tieline_core.offers import Offer
from tieline_core.rules import MarketRules
from tieline_core.scenarios import Band, Scenarios
from tieline_core.series import Series
from tieline_core.timegrid import Calendar, TimeGrid

LIMIT_KEYS = "import_limit_kw", "export_limit_kw"
NO_PRICES = "no grid prices are known, so the plan only saves imports; add a [market] table"


@dataclass(frozen=True)
class Task:
    """A plan that is wanted at the moment `at`."""

    horizon: TimeGrid
    """The steps to plan. They may start at the running step or later, and pass midnight."""
    market: str
    """The market in whose delivery day the horizon starts."""
    at: datetime
    start: Start
    messages: Sequence[Invite] = ()
    """An invitation to bid, or the awards to keep to. A day with neither is planned alone."""
    measured: Mapping[str, Series] | None = None
    """For a rolling plan, the latest load and available power, by name. Otherwise `None`."""

    @property
    def run(self) -> int:
        """The run of `market` that the plan serves, or 0 if it serves none."""
        return next((each.run for each in self.messages if each.market == self.market), 0)

    @property
    def invite(self) -> Invite | None:
        return next((each for each in self.messages if not isinstance(each, Award)), None)


@dataclass(frozen=True)
class PlanInputs:
    """A task, with what a plan needs from the site's config and from its last market."""

    task: Task
    plant: Plant
    calendar: Calendar
    rules: MarketRules | None
    latest_terms: Terms | None
    usual_buy_per_mwh: float | None = None
    """What shed load costs in a rolling plan, if the config gives it no price."""
    allowance: Connection | None = None
    """For the task's horizon, if the site shares a connection that has limits."""
    peak_kw: float = 0.0
    """The site's own highest import in the month in which the horizon starts."""

    @property
    def days(self) -> list[TimeGrid]:
        return self.calendar.days_in(self.task.horizon)

    def problem(
        self, pasts: Mapping[str, Past], cache_dir: Path | None = None
    ) -> tuple[Problem, Offer, list[str]]:
        """The problem, the prices to plan at outside a market's rounds, and warnings.

        Missing data never stops a running site.
        """
        task, loader = self.task, SeriesLoader(self.calendar, cache_dir)
        days, warnings = self.days, list[str]()
        # Forecasts and prices are made for whole days, so the days are joined and then cut.
        first = days[0].index_at(task.horizon.start)
        steps = slice(first, first + task.horizon.steps)
        outlooks = [outlooks_for(self.plant, day, loader, pasts) for day in days]
        warnings += [warning for each in outlooks for warning in warnings_in(each)]
        bands = {n: Band.joined([each[n].band for each in outlooks], steps) for n in outlooks[0]}
        messages = [self._message_for(day) for day in days]
        terms = Terms.joined([self.terms_for(day, loader, warnings) for day in days], task.horizon)
        agreed_kw, prices = _commitments(days, messages, terms, steps)
        if not task.invite and (agreed_kw is None or np.isnan(agreed_kw).any()):
            terms = self.alone(terms)
        limits_kw = self.limits_kw(loader, warnings)
        column = messages[0].column if messages[0] else 1
        problem = self.posed(terms, column, bands, limits_kw, outlooks[0])
        problem = replace(problem, agreed_kw=agreed_kw, charges_early=task.invite is None)
        return problem, Offer(prices_per_mwh=prices), list(dict.fromkeys(warnings))

    def alone(self, terms: Terms) -> Terms:
        """At the grid's prices, within the site's allowance or else its own tariff's limits."""
        own = terms.connection
        own = own and own.model_copy(update={"peak_so_far_kw": self.peak_kw})
        connection = self.allowance or own
        return terms.changed(connection=connection).alone() if connection else terms.alone()

    def limits_kw(self, loader: SeriesLoader, warnings: list[str]) -> Matrix | None:
        """The site's import and export limits. Those of a later day may not be published yet."""
        plant, horizon, days = self.plant, self.task.horizon, self.days
        if plant.import_limit_kw is None and plant.export_limit_kw is None:
            return None
        lowest_kw = self.task.start.lowest_limits_kw or (plant.tie_limit_kw, 0.0)
        by_day = [np.empty((2, day.steps)) for day in days]
        for side, key in enumerate(LIMIT_KEYS):
            kw = np.full(1, lowest_kw[side])
            for day, limits_kw in zip(days, by_day, strict=True):
                try:
                    kw = limit_for(plant, key, day, loader)
                except InputError as error:
                    kw = np.full(day.steps, kw.min())
                    warnings += [f"{error}; keeping to {kw[0]:g} kW"] * (day is days[0])
                    # A limit that is known for a part of the day holds there, if it is lower.
                    kw = np.fmin(kw, loader.limit_cover(getattr(plant, key), day).means)
                limits_kw[side] = kw
        return np.hstack(by_day)[:, days[0].index_at(horizon.start) :][:, : horizon.steps]

    def posed(
        self,
        terms: Terms,
        column: int,
        bands: Mapping[str, Band],
        limits_kw: Matrix | None,
        first_day: Mapping[str, Outlook],
    ) -> Problem:
        """The task's problem, from the plant's present state."""
        task = self.task
        left = (task.horizon.start_of(1) - task.at) / task.horizon.step
        problem = Problem(
            task.start.applied_to(self.plant),
            terms,
            column,
            bands,
            first_step_left=min(max(left, 0.01), 1.0),
            day_starts=[max(task.horizon.index_at(day.start), 0) for day in self.days],
            limits_kw=limits_kw,
            overrides=task.start.overrides_in(task.horizon),
            unknown=[name for name, each in first_day.items() if not each.is_known],
        )
        capped = {
            n: _capped(bands[n], each) for n, each in problem.overridden.items() if n in bands
        }
        return replace(problem, bands={**bands, **capped}) if capped else problem

    def terms_for(self, day: TimeGrid, loader: SeriesLoader, warnings: list[str]) -> Terms:
        message = self._message_for(day)
        return message.terms if message else self._own_terms(day, loader, warnings)

    def _message_for(self, day: TimeGrid) -> Invite | None:
        return next((each for each in self.task.messages if each.terms.grid.same_steps(day)), None)

    def _own_terms(self, day: TimeGrid, loader: SeriesLoader, warnings: list[str]) -> Terms:
        """The site's own tariff; else the last market's prices; else self-consumption."""
        latest = self.latest_terms
        if self.rules:
            try:
                with located(field="market"):
                    return loader.terms(self.rules, day)
            except InputError as error:
                warnings.append(f"{error}; using fallback prices")
            with suppress(InputError):
                terms, stand_ins = loader.fallback_terms(self.rules, day, latest)
                warnings[-1] += f" ({stand_ins})"
                return terms
        if latest:
            return latest.repeated_on(day)
        warnings.append(NO_PRICES)
        # Just under the cheapest fuel, so that no engine is started on a guess.
        costs = [asset.cost_terms[0] for asset in self.plant.assets if asset.cost_terms[0] > 0]
        return Terms(
            grid=day,
            scenarios=Scenarios(),
            buy_per_mwh=np.full(day.steps, 0.9 * min(costs, default=100.0)),
            sell_per_mwh=np.zeros(day.steps),
        )


def _capped(band: Band, asked: Overridden) -> Band:
    """A renewable offers nothing while it is out, and no more than a cap that is held."""
    cap_kw = np.where(asked.out, 0.0, asked.hold_kw)
    return Band(*(np.fmin(kw, cap_kw) for kw in (band.forecast, band.lower, band.upper)))


def _commitments(
    days: Sequence[TimeGrid], messages: Sequence[Invite | None], terms: Terms, steps: slice
) -> tuple[Matrix | None, Matrix]:
    """Per step of the horizon, the awarded trade and its price, or NaN and the midpoint price.

    An award for other scenarios than those of `terms` binds the plan to its scenario 0.
    """
    trades, prices = [], []
    for day, award in zip(days, messages, strict=True):
        trade_kw, price = np.full((2, terms.scenarios.count, day.steps), np.nan)
        if isinstance(award, Award) and award.trade_kw is not None:
            assert award.prices_per_mwh is not None
            rows = slice(None) if award.terms.scenarios.rows == terms.scenarios.rows else slice(1)
            trade_kw[:], price[:] = award.trade_kw[rows], award.prices_per_mwh[rows]
        trades.append(trade_kw)
        prices.append(price)
    agreed_kw, price = (np.hstack(parts)[:, steps] for parts in (trades, prices))
    free = np.isnan(agreed_kw)
    return None if free.all() else agreed_kw, np.where(free, terms.midpoint, price)


def limits_for(plant: Plant, grid: TimeGrid, loader: SeriesLoader) -> Matrix | None:
    """The site's import and export limit per step, if it has either. Raises `InputError`."""
    if plant.import_limit_kw is None and plant.export_limit_kw is None:
        return None
    return np.array([limit_for(plant, key, grid, loader) for key in LIMIT_KEYS])


def limit_for(plant: Plant, key: str, grid: TimeGrid, loader: SeriesLoader) -> Vector:
    spec = getattr(plant, key)
    with located(field=key):
        kw = loader.limit(plant.tie_limit_kw if spec is None else spec, grid)
        if kw.max() > plant.tie_limit_kw * (1 + 1e-9):
            when, tie_kw = grid.local(int(kw.argmax())), plant.tie_limit_kw
            raise InputError(f"is {kw.max():g} at {when:%F %H:%M}, above tie_limit_kw ({tie_kw:g})")
    return kw


def bands_for(
    plant: Plant, grid: TimeGrid, loader: SeriesLoader, pasts: Mapping[str, Past] | None = None
) -> tuple[dict[str, Band], list[str]]:
    """The load's and each renewable's band by name, and warnings about them.

    Without `pasts`, as for a case, a missing series is an `InputError`.
    """
    outlooks = outlooks_for(plant, grid, loader, pasts or {})
    return {name: outlook.band for name, outlook in outlooks.items()}, warnings_in(outlooks)


def outlooks_for(
    plant: Plant, grid: TimeGrid, loader: SeriesLoader, pasts: Mapping[str, Past]
) -> dict[str, Outlook]:
    outlooks = {}
    if plant.load:
        with located(field=LOAD):
            outlooks[LOAD] = band_for(plant.load, "load", grid, loader, pasts.get(LOAD))
    for unit in plant.renewables:
        with located(field=unit.field):
            past = pasts.get(unit.name)
            outlooks[unit.name] = band_for(unit, "renewable", grid, loader, past, unit.rated_kw)
    return outlooks


def warnings_in(outlooks: Mapping[str, Outlook]) -> list[str]:
    return [f"{name}: {each.warning}" for name, each in outlooks.items() if each.warning]
