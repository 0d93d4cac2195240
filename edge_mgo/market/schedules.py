"""The awards that a site holds, the plans that it has for them, and when it needs a new plan."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from statistics import fmean

import numpy as np
from pydantic import Field

from edge_mgo.assets.plant import Plant
from edge_mgo.planning.check import breaches
from edge_mgo.planning.inputs import Task
from edge_mgo.planning.plan import Plan
from edge_mgo.planning.start import Start
from tieline_core.arrays import Vector
from tieline_core.market import Terms
from tieline_core.messages import MOST_HELD, Award, Invite
from tieline_core.settings import Table
from tieline_core.timegrid import Calendar, Instant, TimeGrid

PLAN_TOMORROW_ALONE = timedelta(minutes=15)
"""How long before a day starts the site stops waiting for an award."""
DAYS_OF_PRICES = 365
BETWEEN_PLANS = timedelta(minutes=1)
BETWEEN_PLANS_FOR_LIMITS = timedelta(minutes=5)
BETWEEN_PLANS_FOR_DRIFT = timedelta(minutes=15)
BETWEEN_PLANS_ON_POOR_DATA = timedelta(hours=1)
NEW_OVERRIDES = "the owner's overrides have changed"


class Held(Table):
    """An award. If it was refused, its trade has been struck out."""

    award: Award
    refusal: str | None = None


class Schedule(Table):
    """A plan that starts in the day of `market`, and that market's award (`run`, or 0)."""

    market: str
    run: int
    made: Instant
    start: Start
    plan: Plan
    warnings: list[str] = Field(default_factory=list)

    @classmethod
    def of(cls, task: Task, plan: Plan, warnings: list[str]) -> "Schedule":
        return cls(
            market=task.market,
            run=task.run,
            made=task.at,
            start=task.start,
            plan=plan,
            warnings=warnings,
        )

    def plant(self, configured: Plant) -> Plant:
        """The plant as this plan saw it."""
        return self.start.applied_to(configured)

    @property
    def has_poor_data(self) -> bool:
        return bool(self.warnings or self.plan.unknown)

    def lacks_overrides_of(self, now: Start) -> bool:
        """Whether one has been set or has ended since the plan was made."""
        ours = self.plan.overrides
        return bool(ours or now.overrides) and ours != now.overrides_in(self.plan.grid)

    def breaches(self, plant: Plant) -> list[str]:
        return breaches(self.plan, self.plant(plant))


@dataclass
class Schedules:
    plant: Plant
    calendar: Calendar
    drift_soc: float
    held: dict[str, Held] = field(default_factory=dict)
    by_day: dict[str, Schedule] = field(default_factory=dict)
    """By the day in which each plan starts."""
    _mean_buy: dict[str, float] = field(default_factory=dict)
    """By day, the mean size of the grid's buying price."""
    _charges: tuple[Schedule, Vector, dict[str, tuple[Vector, Vector]]] | None = None
    """A schedule, its step boundaries in hours, and each battery's lowest and highest charge."""

    def hold(self, held: Held) -> None:
        self.held[held.award.market] = held
        self._note_prices(held.award.market, held.award.terms)
        for market in sorted(self.held)[:-MOST_HELD]:
            del self.held[market]

    def adopt(self, schedule: Schedule) -> list[str]:
        """Put a plan in force, unless the plan check finds breaches, which are returned."""
        found = schedule.breaches(self.plant)
        if not found:
            kept = {
                market: each
                for market, each in self.by_day.items()
                if each.plan.grid.end > schedule.made
            }
            self.by_day = kept | {schedule.market: schedule}
            self._note_prices(schedule.market, schedule.plan.terms)
        return found

    def in_force(self, at: datetime) -> Schedule | None:
        """Of the plans that cover the moment, the one that starts last."""
        covering = (
            each
            for each in self.by_day.values()
            if each.plan.grid.covers(at)
            and each.plan.grid.step_minutes == self.calendar.step_minutes
        )
        return max(covering, key=lambda each: each.plan.grid.start, default=None)

    def latest_terms(self) -> Terms | None:
        return self.held[max(self.held)].award.terms if self.held else None

    def usual_buy_per_mwh(self) -> float | None:
        """The mean size of the buying price, over the days that the site has seen in a year."""
        return fmean(self._mean_buy.values()) if self._mean_buy else None

    def task(self, horizon: TimeGrid, at: datetime, start: Start) -> Task:
        """A plan for any horizon, which keeps to the awards of the days that it touches."""
        days = self.calendar.days_in(horizon)
        awards = [award for day in days if (award := self.award_for(day))]
        return Task(horizon, days[0].label, at, start, awards)

    def task_ahead(
        self,
        day: TimeGrid,
        at: datetime,
        now: Start,
        today: Schedule | None,
        invite: Invite | None = None,
    ) -> Task:
        """A plan for a day to come starts where today's plan leads, not where the plant is now."""
        start = now.on_a_later_day()
        if today:
            steps = today.plan.grid.index_at(day.start)
            start = now.after(today.plan, today.plant(self.plant), steps)
        return Task(day, day.label, at, start, [invite]) if invite else self.task(day, at, start)

    def wanted_today(
        self, at: datetime, now: Start, rolling: Schedule | None
    ) -> tuple[Task, str] | None:
        """A plan for the rest of the day, and the reason for it, if one is due.

        While the site follows a `rolling` plan, this one is only there to fall back on. It is then
        not kept up to date with the plant.
        """
        day, schedule = self.calendar.day_at(at), self.in_force(at)
        award = self.award_for(day)
        age = abs(at - schedule.made) if schedule else timedelta()
        if schedule is None:
            reason = "there is no plan for today"
        elif award and award.run != schedule.run:
            reason = "a new award has come"
        elif schedule.lacks_overrides_of(now):
            reason = NEW_OVERRIDES
        elif rolling:
            has_better_data = schedule.has_poor_data and not rolling.has_poor_data
            if not (has_better_data and age >= BETWEEN_PLANS_ON_POOR_DATA):
                return None
            reason = "there is better data by now"
        elif change := self.change_of_plant(schedule, at, now):
            reason = change
        elif age >= BETWEEN_PLANS_FOR_DRIFT and (name := self._drifted(schedule, at, now)):
            reason = f"the charge of {name} has left the plan"
        elif age >= BETWEEN_PLANS_ON_POOR_DATA and schedule.has_poor_data:
            reason = "there may be better data by now"
        else:
            return None
        return self.task(self.calendar.horizon(at, day.end), at, now), reason

    def change_of_plant(self, schedule: Schedule, at: datetime, now: Start) -> str | None:
        """How the plant differs from the one in a plan, if that is worth a new plan by now."""
        age = abs(at - schedule.made)
        if now.idle != schedule.start.idle and age >= BETWEEN_PLANS:
            return "the plant that can be steered has changed"
        if age >= BETWEEN_PLANS_FOR_LIMITS and not now.has_plant_of(schedule.start, self.plant):
            return "an asset's limits have changed"
        for name, running in schedule.plan.running.items():
            run, planned = now.runs.get(name), running[schedule.plan.grid.index_at(at)]
            since = timedelta(hours=run.hours) if run and run.hours is not None else age
            is_news = BETWEEN_PLANS <= since < min(age, at - self.calendar.step_start(at))
            if run and run.on != planned and is_news:
                return f"{name} has {'started' if run.on else 'stopped'} out of plan"
        return None

    def wanted_tomorrow(
        self, at: datetime, now: Start, today: Schedule | None
    ) -> tuple[Task, str] | None:
        day = self.calendar.day_after(self.calendar.day_at(at))
        if (ahead := self.by_day.get(day.label)) and ahead.lacks_overrides_of(now):
            return self.task_ahead(day, at, now, today), NEW_OVERRIDES
        if day.start - at > PLAN_TOMORROW_ALONE:
            return None
        award, schedule = self.award_for(day), self.in_force(day.start)
        if schedule and (award is None or award.run == schedule.run):
            return None
        return self.task_ahead(day, at, now, today), "there is no plan for tomorrow"

    def award_for(self, day: TimeGrid) -> Award | None:
        held = self.held.get(day.label)
        return held.award if held and held.award.terms.grid.same_steps(day) else None

    def _note_prices(self, market: str, terms: Terms) -> None:
        self._mean_buy.setdefault(market, float(np.abs(terms.buy_per_mwh).mean()))
        if len(self._mean_buy) > DAYS_OF_PRICES:
            del self._mean_buy[min(self._mean_buy)]

    def _drifted(self, schedule: Schedule, at: datetime, now: Start) -> str | None:
        """A battery whose charge is outside what any mix of the plan's scenarios could give."""
        if self._charges is None or self._charges[0] is not schedule:
            plan, batteries = schedule.plan, schedule.plant(self.plant).batteries
            charges = {unit.name: plan.soc(unit)[::2] for unit in batteries}
            self._charges = schedule, np.r_[0.0, np.cumsum(plan.hours)], charges
        _, ends, charges = self._charges
        hours = ends[-1] - (schedule.plan.grid.end - at) / timedelta(hours=1)
        for name, bounds in charges.items():
            if name in now.soc and name not in now.idle:
                lowest, highest = (np.interp(hours, ends, soc) for soc in bounds)
                if not lowest - self.drift_soc <= now.soc[name] <= highest + self.drift_soc:
                    return name
        return None
