"""A site's side of a market's rounds. No I/O: messages and plans come in, and messages go out.

- It bids only on a clock that agrees with the coordinator's.
- A repeated quote gets the same bid.
- It does not bid for a day that it cannot forecast.
- A higher run replaces a lower one, never the reverse.
"""

from dataclasses import dataclass, field
from datetime import datetime, timedelta

from edge_mgo.assets.plant import Plant
from edge_mgo.market.schedules import Schedule
from tieline_core.messages import (
    CLOCK_TOLERANCE,
    STILL_LEARNING,
    Bid,
    Decline,
    Invite,
    Join,
    Message,
    Quote,
    RefusedError,
)
from tieline_core.timekeeping import Now

BID_DECIMALS = 3
"""Bids are rounded to the watt."""
ATTEMPTS = 3
LEARNS_FOR = timedelta(hours=1)
"""A market with no trade opens again within minutes, which is too soon to be worth a new plan."""


@dataclass
class Session:
    invite: Invite
    open_quote: Quote | None = None
    answered: dict[int, Schedule] = field(default_factory=dict)
    """The last two rounds': a market that stops early awards the one before the latest."""
    failures: int = 0


@dataclass
class Bidder:
    plant: Plant
    binds: bool = True
    """Whether a bid can become an award. Those of a clearing through the day cannot."""
    session: Session | None = None
    declined: tuple[str, str] | None = None
    """The last market that the site stayed out of, and why."""
    _learning_since: datetime | None = None

    def invited(
        self, invite: Invite, now: Now, obstacle: str | None, misfit: str | None
    ) -> Message:
        """`obstacle` keeps the site from any trade, and `misfit` from this market."""
        if invite.run < self.run_joined(invite.market):
            raise RefusedError("the invite is for an earlier run of the market")
        if self._learning_since and abs(now.wall - self._learning_since) < LEARNS_FOR:
            misfit = misfit or STILL_LEARNING
        if reason := obstacle or now.doubt or _skew(invite, now) or misfit:
            return self._withdraw(invite, now, reason)
        if not self.is_in(invite):
            self.session, self.declined = Session(invite), None
        limit_kw, wants_turn = self.plant.tie_limit_kw, bool(self.plant.stoppable)
        return invite.reply(Join, now.wall, tie_limit_kw=limit_kw, wants_turn=wants_turn)

    def expire(self, now: Now) -> None:
        """After its market has closed, a plan that is bid would no longer start from the truth."""
        if self.session and now.wall >= self.session.invite.closes_at + CLOCK_TOLERANCE:
            self.session = None

    def quoted(self, quote: Quote, now: Now) -> Message | None:
        if not (self.session and self.is_in(quote)):
            raise RefusedError("the quote is for a market that we are not in")
        session = self.session
        if quote.offer.prices_per_mwh.shape != session.invite.terms.shape:
            raise RefusedError("the quote does not have the shape of the terms")
        if now.doubt:
            return self._withdraw(quote, now, now.doubt)
        if quote.round in session.answered:
            return self._bid(quote, session.answered[quote.round], now)
        latest = max([0, *session.answered, session.open_quote.round if session.open_quote else 0])
        if quote.round > latest:
            session.open_quote = quote
        return None

    def solved(self, quote: Quote, schedule: Schedule, now: Now) -> Message | None:
        session = self.session
        if session is None or session.open_quote is not quote:
            return None
        if now.doubt:
            return self._withdraw(quote, now, now.doubt)
        if self.binds and schedule.plan.unknown:
            self._learning_since = now.wall
            return self._withdraw(quote, now, STILL_LEARNING)
        before = {n: each for n, each in session.answered.items() if n == quote.round - 1}
        session.open_quote, session.answered = None, before | {quote.round: schedule}
        return self._bid(quote, schedule, now)

    def failed(self, quote: Quote, now: Now) -> Message | None:
        if self.session is None or self.session.open_quote is not quote:
            return None
        self.session.failures += 1
        if self.session.failures < ATTEMPTS:
            return None
        return self._withdraw(quote, now, "the site could not make a plan")

    def run_joined(self, market: str) -> int:
        session = self.session
        return session.invite.run if session and session.invite.market == market else 0

    def is_in(self, message: Message) -> bool:
        return 0 < self.run_joined(message.market) == message.run

    def _bid(self, quote: Quote, schedule: Schedule, now: Now) -> Message:
        limit_kw = self.plant.tie_limit_kw
        trade_kw = schedule.plan.trade_kw.round(BID_DECIMALS).clip(-limit_kw, limit_kw)
        return quote.reply(Bid, now.wall, trade_kw=trade_kw, standing=schedule.plan.standing)

    def _withdraw(self, question: Message, now: Now, reason: str) -> Message:
        self.session, self.declined = None, (question.market, reason)
        return question.reply(Decline, now.wall, reason=reason)


def _skew(invite: Invite, now: Now) -> str | None:
    if abs(invite.sent - now.wall) <= CLOCK_TOLERANCE:
        return None
    minutes = (now.wall - invite.sent).total_seconds() / 60
    return f"the site's clock is {minutes:+.0f} minutes from the coordinator's"
