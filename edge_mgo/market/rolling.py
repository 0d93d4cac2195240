"""The rolling plan that a site holds, when it needs a new one, and the price that it answers.

In a community that bills on the meter, each plan comes from a clearing. Whenever no clearing
supplies one in time, or the price falls silent, the site makes its own at the grid's prices.
"""

from dataclasses import dataclass, field
from datetime import datetime, timedelta

from edge_mgo.market.bidder import Bidder
from edge_mgo.market.schedules import NEW_OVERRIDES, Schedule, Schedules
from edge_mgo.market.signal import HeardSignal
from edge_mgo.planning.start import Start
from tieline_core.balancing import Pricing
from tieline_core.messages import Allowance, Award, Reclear, Signal
from tieline_core.timekeeping import Now

WAIT_FOR_CLEARING = timedelta(minutes=5)
"""How late a clearing may be before the site plans without it."""


@dataclass
class Rolling:
    schedules: Schedules
    interval: timedelta
    """Between the plans that the site makes by itself."""
    schedule: Schedule | None = None
    cleared: bool = False
    """Whether the plan comes from a clearing."""
    adopted: int = 0
    """How many plans there have been."""
    bidder: Bidder = field(init=False)
    _due: datetime | None = None

    def __post_init__(self) -> None:
        self.bidder = Bidder(self.schedules.plant, binds=False)

    def in_force(self, at: datetime) -> Schedule | None:
        return self.schedule if self.schedule and self.schedule.plan.grid.covers(at) else None

    def adopt(self, schedule: Schedule, clearing: Reclear | None) -> None:
        """Every bid is a plan that the site can keep, so it need not wait for the last round."""
        self.schedule, self.cleared = schedule, clearing is not None
        self.adopted += 1
        if clearing:
            self._due = clearing.next_at + WAIT_FOR_CLEARING
        else:
            self._due = self.schedules.calendar.next_mark(schedule.made, self.interval)

    def wanted(self, now: Now, state: Start, signal: HeardSignal) -> str | None:
        """The reason for a new plan, if the site must make one by itself."""
        at, schedule, fresh = now.wall, self.in_force(now.wall), signal.fresh(now)
        if schedule is None or self._due is None:
            return "there is no rolling plan"
        if at >= self._due:
            return "the clearing is late" if self.cleared else "it is time"
        if schedule.lacks_overrides_of(state):
            return NEW_OVERRIDES
        is_silent = fresh is None or fresh.price_per_mwh is None
        if self.cleared and is_silent and (at - schedule.made).total_seconds() > signal.stale_s:
            return "the balancing price has fallen silent"
        return self.schedules.change_of_plant(schedule, at, state)

    def misfit(self, invite: Reclear, at: datetime) -> str | None:
        """The clocks may differ a little, so a clearing may begin a step before or after ours."""
        theirs, calendar = invite.terms.grid, self.schedules.calendar
        fits = theirs.same_steps(calendar.rolling_horizon(theirs.start))
        if fits and theirs.start - theirs.step <= at < theirs.start_of(2):
            return None
        return "the clearing's horizon is not the site's"

    def pricing(
        self, award: Award, signal: Signal | None, at: datetime, allowance: Allowance | None
    ) -> Pricing:
        """`award` is today's, and `signal` is the coordinator's latest if that is fresh."""
        terms, price = award.terms, signal.price_per_mwh if signal else None
        step = terms.grid.index_at(at)
        if signal and price is not None and terms.grid.index_at(signal.sent) != step:
            price = self._planned_price(at)
        fee, floor, ceiling = terms.balancing_range(step)
        beyond = (allowance.cap_per_mwh, allowance.reach_per_mwh) if allowance else (0.0, 0.0)
        return Pricing(price, fee, floor, ceiling, *beyond)

    def _planned_price(self, at: datetime) -> float | None:
        """For the seconds until a new step has its first balancing price."""
        if not (self.cleared and (schedule := self.in_force(at))):
            return None
        return float(schedule.plan.prices_per_mwh[0, schedule.plan.grid.index_at(at)])
