"""Which plan a site follows, and which it makes next.

A site always has a day-ahead plan. It follows that plan while it is bound to an awarded trade,
because it is then billed for deviating. Otherwise it follows a rolling plan, and the day-ahead plan
is there to fall back on.
"""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Literal, Protocol

from edge_mgo.assets.asset import Range
from edge_mgo.market.allowances import Allowances, own_range_kw
from edge_mgo.market.bidder import Bidder
from edge_mgo.market.dayahead import DayAhead
from edge_mgo.market.rolling import Rolling
from edge_mgo.market.schedules import Schedule, Schedules
from edge_mgo.market.signal import HeardSignal
from edge_mgo.planning.inputs import PlanInputs, Task
from edge_mgo.planning.plan import Plan
from edge_mgo.planning.rolling.plan import RollingPlan
from edge_mgo.planning.start import Start
from tieline_core.arrays import Vector
from tieline_core.balancing import Pricing
from tieline_core.messages import Bid, Invite, Message, Quote, Reclear
from tieline_core.offers import Offer
from tieline_core.rules import MarketRules
from tieline_core.series import Series
from tieline_core.timekeeping import Now

log = logging.getLogger(__name__)

JobKind = Literal["today", "reclear", "rolling", "bid", "tomorrow"]


class Measured(Protocol):
    """What the site's records know that a plan needs."""

    def latest(self) -> Mapping[str, Series]: ...

    def peak_kw(self, month: str) -> float: ...


@dataclass(frozen=True)
class Job:
    """A plan to be made: an answer to `quote`, or else one to put in force."""

    kind: JobKind
    inputs: PlanInputs
    """It is the same object in every round of a market, so a planner need compile it only once."""
    quote: Quote | None = None
    reason: str = ""

    @property
    def task(self) -> Task:
        return self.inputs.task

    @property
    def offer(self) -> Offer | None:
        return self.quote.offer if self.quote else None


class Layers:
    def __init__(
        self,
        rolling: Rolling,
        signal: HeardSignal,
        allowances: Allowances,
        rules: MarketRules | None,
        *,
        may_roll: bool,
    ) -> None:
        self.schedules: Schedules = rolling.schedules
        self.day_ahead, self.rolling, self.signal = DayAhead(self.schedules), rolling, signal
        self.allowances = allowances
        self.problem: str | None = None
        """Why the last plan could not be made."""
        self._rules, self._may_roll = rules, may_roll
        self._bidding: dict[JobKind, PlanInputs] = {}
        self._failed: JobKind | None = None
        self._remarked = False

    @property
    def knows_prices(self) -> bool:
        """With no tariff and no market, a site plans at prices that it has made up."""
        return bool(self._rules or self.schedules.held)

    def rolls(self, at: datetime) -> bool:
        """False from the invitation to a market that bills on awards until its trade has ended."""
        session, calendar = self.day_ahead.bidder.session, self.schedules.calendar
        if not self._may_roll or (session and session.invite.settlement == "awarded"):
            return False
        today = calendar.day_at(at)
        awards = map(self.schedules.award_for, (today, calendar.day_after(today)))
        return not any(a and a.settlement == "awarded" and a.trade_kw is not None for a in awards)

    def followed(self, at: datetime) -> Schedule | None:
        return self.followed_rolling(at) or self.schedules.in_force(at)

    def followed_rolling(self, at: datetime) -> Schedule | None:
        return self.rolling.in_force(at) if self.rolls(at) else None

    def pricing(self, now: Now) -> Pricing | None:
        """`None` unless today's award says that the community balances on price."""
        award = self.schedules.award_for(self.schedules.calendar.day_at(now.wall))
        if award is None or award.settlement != "metered":
            return None
        return self.rolling.pricing(award, self.signal.fresh(now), now.wall, self.allowances.latest)

    def allowed_kw(
        self,
        plan: Plan | None,
        pricing: Pricing | None,
        at: datetime,
        peak_kw: Callable[[str], float],
    ) -> Range | None:
        """The range for the step's mean flow, unless a price holds the shared connection."""
        if not (self.allowances.held or (plan and plan.terms.connection)):
            return None
        if isinstance(plan, RollingPlan) and pricing and pricing.price_per_mwh is not None:
            return None
        day = self.schedules.calendar.day_at(at)
        own_kw = plan and own_range_kw(plan, at, peak_kw(day.month))
        return self.allowances.range_kw(day, at) or own_kw or None

    def weights(self, schedule: Schedule, now: Now) -> Vector | None:
        """The coordinator's mix, if it is fresh and is about the trade that the plan keeps."""
        signal, held = self.signal.fresh(now), self.schedules.held.get(schedule.market)
        if signal is None or held is None or held.award.trade_kw is None:
            return None
        ours = (signal.market, signal.run) == (schedule.market, schedule.run)
        return signal.weights if ours else None

    def invited(self, invite: Invite, now: Now, obstacle: str | None) -> Message:
        if not isinstance(invite, Reclear):
            return self.day_ahead.invited(invite, now, obstacle)
        misfit = self.rolling.misfit(invite, now.wall)
        if not self.rolls(now.wall):
            misfit = "the site follows its day-ahead plan"
        return self.rolling.bidder.invited(invite, now, obstacle, misfit)

    def bidder_for(self, quote: Quote) -> Bidder:
        return self.rolling.bidder if self.rolling.bidder.is_in(quote) else self.day_ahead.bidder

    def expire(self, now: Now) -> None:
        self.day_ahead.bidder.expire(now)
        self.rolling.bidder.expire(now)

    def next_job(
        self, now: Now, state: Start, measured: Measured, *, operating: bool
    ) -> Job | None:
        """The most urgent job. A kind that has just failed lets any other go first."""
        failed = None
        for job in self._jobs(now, state, measured, operating):
            if job.kind != self._failed:
                return job
            failed = job
        if failed is None:
            self.problem = self._failed = None
        return failed

    def planned(
        self, job: Job, plan: Plan, warnings: list[str], now: Now
    ) -> tuple[Message | None, Schedule | None]:
        """What is to be sent, and what is to be stored."""
        schedule, invite = Schedule.of(job.task, plan, warnings), job.task.invite
        self.problem = self._failed = None
        if not self._remarked and (remark := plan.terms.remark):
            self._remarked = True
            log.warning("%s", remark)
        if job.quote:
            answer = self.bidder_for(job.quote).solved(job.quote, schedule, now)
            if isinstance(invite, Reclear) and isinstance(answer, Bid) and plan.standing != "open":
                self.rolling.adopt(schedule, invite)
            return answer, None
        if job.kind == "rolling":
            self.rolling.adopt(schedule, None)
            log.debug("made a rolling plan: %s", job.reason)
            return None, None
        award = self.schedules.award_for(self.schedules.calendar.day_at(plan.grid.start))
        if award and award.run > schedule.run:
            log.info("an award for %s came while planning without it", schedule.market)
        elif found := self.schedules.adopt(schedule):
            self.problem, self._failed = f"a plan failed its check: {found[0]}", job.kind
        else:
            start = f"{plan.grid.local(0):%H:%M}"
            log.info("planned %s from %s: %s", schedule.market, start, job.reason)
            return None, schedule
        return None, None

    def planning_failed(self, job: Job, problem: str, now: Now) -> Message | None:
        self.problem, self._failed = problem, job.kind
        return job.quote and self.bidder_for(job.quote).failed(job.quote, now)

    def _jobs(self, now: Now, state: Start, measured: Measured, operating: bool) -> Iterator[Job]:
        """The plans for the present come first, because tomorrow's starts where they lead."""
        at, schedules, rolls = now.wall, self.schedules, self.rolls(now.wall)

        def rolling_task(invite: Invite | None) -> Task:
            horizon = invite.terms.grid if invite else schedules.calendar.rolling_horizon(at)
            task = schedules.task(horizon, at, state)
            return replace(
                task, messages=[*task.messages, *filter(None, [invite])], measured=measured.latest()
            )

        def task_ahead(invite: Invite) -> Task:
            return schedules.task_ahead(invite.terms.grid, at, state, self.followed(at), invite)

        def inputs(task: Task) -> PlanInputs:
            latest, usual = schedules.latest_terms(), schedules.usual_buy_per_mwh()
            alone = self.allowances.on(task.horizon), measured.peak_kw(task.horizon.month)
            plant, calendar = schedules.plant, schedules.calendar
            return PlanInputs(task, plant, calendar, self._rules, latest, usual, *alone)

        if operating:
            rolling = self.rolling.in_force(at) if rolls else None
            if wanted := schedules.wanted_today(at, state, rolling):
                yield Job("today", inputs(wanted[0]), reason=wanted[1])
            # If the coordinator's clock is ahead, the plant's state is not yet that of its step.
            session = self.rolling.bidder.session
            if session and at >= session.invite.terms.grid.start:
                yield from self._bid(
                    "reclear", self.rolling.bidder, lambda i: inputs(rolling_task(i))
                )
            if rolls and (reason := self.rolling.wanted(now, state, self.signal)):
                yield Job("rolling", inputs(rolling_task(None)), reason=reason)
        yield from self._bid("bid", self.day_ahead.bidder, lambda i: inputs(task_ahead(i)))
        if wanted := schedules.wanted_tomorrow(at, state, self.followed(at)):
            yield Job("tomorrow", inputs(wanted[0]), reason=wanted[1])

    def _bid(
        self, kind: JobKind, bidder: Bidder, inputs: Callable[[Invite], PlanInputs]
    ) -> Iterator[Job]:
        if (session := bidder.session) and session.open_quote:
            if kind not in self._bidding or self._bidding[kind].task.invite is not session.invite:
                self._bidding[kind] = inputs(session.invite)
            yield Job(kind, self._bidding[kind], session.open_quote)
