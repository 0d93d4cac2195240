"""One run of a market, from the invitations to the result. Time comes in as `Now`.

- A site that has not joined or bid by the deadline is left out, and the others continue.
- Each question is repeated until it is answered, so nothing depends on one message arriving.
- Time during which the broker is down does not count towards a site's deadline.
- At the market's deadline, the last complete round is awarded. This is safe, because every bid is
  a plan that its site can keep, and the grid takes the mismatch.
- The result names a site that has spoilt it, so that the market can be run again without that site.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pso_coordinator.market.clearing import ClearingSettings, Method, Progress, start_clearing
from pso_coordinator.market.conduct import Conduct
from pso_coordinator.market.result import DECLINED, MarketResult, Participation
from tieline_core.arrays import Matrix
from tieline_core.market import Terms
from tieline_core.messages import (
    LIFETIME,
    Bid,
    Decline,
    Invite,
    Join,
    Letter,
    Message,
    Quote,
    RefusedError,
)
from tieline_core.offers import Offer, Standing
from tieline_core.settings import Positive, Table
from tieline_core.timekeeping import Now


class Deadlines(Table):
    join_s: Positive = 60.0
    round_s: Positive = 120.0
    market_s: Positive = 1800.0
    resend_s: Positive = 3.0


class Rounds:
    """Pass each answer to `receive`. Call `advance` after that, and a few times a second."""

    def __init__(
        self,
        terms: Terms,
        invite: Invite,
        roster: Sequence[str],
        clearing: ClearingSettings,
        deadlines: Deadlines,
        now: Now,
        start: Callable[
            [ClearingSettings, Terms, dict[str, float], set[str], set[str]], Method
        ] = start_clearing,
        *,
        roster_limits_kw: Mapping[str, float],
        without: Mapping[str, str],
    ) -> None:
        """Each site gets a copy of `invite`, with its own column and the published terms.

        `without` has the sites that are not invited, each with the reason.
        """
        self.terms, self.run, self._invite, self._start = terms, invite.run, invite, start
        self.round = 0
        """It is 0 while the sites are joining."""
        self.progress: list[Progress] = []
        self.waiting_for = set(roster) - without.keys()
        self.result: MarketResult | None = None
        self._roster, self._clearing, self._deadlines = roster, clearing, deadlines
        self._roster_limits_kw, self._without = roster_limits_kw, dict(without)
        self._limits_kw: dict[str, float] = {}
        self._choosers: set[str] = set()
        self._standings: dict[str, Standing] = {}
        self._left_out = dict(without)
        self.conduct = Conduct(terms.mwh_per_kw)
        self._has_had_turns = False
        self._left_after_turns: dict[str, str] = {}
        self.method: Method | None = None
        self._offers: dict[str, Offer] = {}
        self._bids: dict[str, Matrix] = {}
        self._last_bids: dict[str, Matrix] = {}
        self._asked_s: float | None = None
        self._awaited: tuple[float, set[str]] = now.monotonic_s, set()
        """The time of the last `advance`, and the sites that had not answered by then."""
        self._due_s = now.monotonic_s + deadlines.join_s
        self._closes_s = now.monotonic_s + deadlines.market_s

    def is_about(self, message: Message) -> bool:
        return (message.market, message.run) == (self._invite.market, self.run)

    def receive(self, site: str, message: Join | Decline | Bid) -> None:
        """Repeated and late answers are ignored. A faulty answer raises `RefusedError`."""
        if not self.is_about(message):
            raise RefusedError(f"the {message.kind} is for another market than the open one")
        if self.result or site in self._left_out:
            return
        if isinstance(message, Decline):
            self._leave_out(site, DECLINED + message.reason)
        elif site in self.waiting_for and message.round == self.round:
            if isinstance(message, Join) and self.round == 0:
                most_kw = self._roster_limits_kw.get(site, message.tie_limit_kw)
                self._limits_kw[site] = min(message.tie_limit_kw, most_kw)
                self._choosers |= {site} if message.wants_turn else set()
            elif isinstance(message, Bid) and self.round > 0:
                self._bids[site] = self._checked_bid(site, message.trade_kw)
                if message.standing and site in self._choosers:
                    self._standings[site] = message.standing
            else:
                raise RefusedError(f"a {message.kind} does not belong in round {self.round}")
            self.waiting_for.remove(site)

    def advance(self, now: Now, *, connected: bool) -> list[Letter]:
        if self.result:
            return []
        since_s, awaited = self._awaited
        self.conduct.note_wait(awaited, (now.monotonic_s - since_s) * connected)
        if not connected:
            self._asked_s, self._due_s = None, now.monotonic_s + self._allowed_s
        if now.monotonic_s >= self._due_s:
            missed = f"did not bid in round {self.round}" if self.round else "did not join"
            for site in sorted(self.waiting_for):
                self._leave_out(site, missed)
        if not self.waiting_for:
            self._next_round(now)
        if not self.result and (
            now.monotonic_s >= self._closes_s or now.wall >= self._invite.closes_at
        ):
            self._close()
        self._awaited = now.monotonic_s, set(self.waiting_for)
        return self._ask(now) if connected and not self.result else []

    @property
    def prices_per_mwh(self) -> Matrix | None:
        """The current prices, or `None` while the sites are joining."""
        return self.method.prices_per_mwh if self.method else None

    @property
    def _allowed_s(self) -> float:
        return self._deadlines.round_s if self.round else self._deadlines.join_s

    def _checked_bid(self, site: str, trade_kw: Matrix) -> Matrix:
        if trade_kw.shape != self.terms.shape:
            raise RefusedError(f"the bid has the shape {trade_kw.shape}, not {self.terms.shape}")
        if np.abs(trade_kw).max() > (limit_kw := self._limits_kw[site]) * (1 + 1e-6) + 1e-6:
            source = " on the roster" if limit_kw == self._roster_limits_kw.get(site) else ""
            raise RefusedError(f"the bid is beyond the tie limit of {limit_kw:g} kW{source}")
        return trade_kw

    def _leave_out(self, site: str, reason: str) -> None:
        self._left_out[site] = reason
        if self._has_had_turns and site in self._limits_kw:
            self._left_after_turns[site] = reason  # Generators were chosen to suit its bids.
        self.waiting_for.discard(site)
        for held in (self._limits_kw, self._bids, self._last_bids):
            held.pop(site, None)

    def _next_round(self, now: Now) -> None:
        # The roster's order is used, so that the sums do not depend on who answered first.
        members = [site for site in self._roster if site in self._limits_kw]
        if not members:
            return self._close()
        if self.method is None:
            limits_kw = {site: self._limits_kw[site] for site in members}
            declared = limits_kw.keys() - self._roster_limits_kw.keys()
            self.method = self._start(
                self._clearing, self.terms, limits_kw, self._choosers, declared
            )
        else:
            bids, self._bids = {site: self._bids[site] for site in members}, {}
            self.progress.append(self.method.take(bids, dict(self._standings)))
            for site, bid in bids.items():
                self.conduct.note_bid(site, self._offers[site], bid, self.progress[0].tolerance_kw)
            self._last_bids = self._last_bids if self.method.is_trial else bids
            if self.progress[-1].converged or self.round >= self._clearing.max_rounds:
                return self._close()
        self.round += 1
        time_left = (self._closes_s - now.monotonic_s) / self._deadlines.market_s
        self.method.hurry(max(self.round / self._clearing.max_rounds, 1 - time_left))
        self.waiting_for = set(members)
        self._offers = {site: self.method.offer(site) for site in members}
        self._has_had_turns |= any(offer.turn for offer in self._offers.values())
        self._asked_s, self._due_s = None, now.monotonic_s + self._allowed_s
        return None

    def _close(self) -> None:
        sites = {
            site: Participation(
                column=self.terms.scenarios.column_of(place),
                tie_limit_kw=self._roster_limits_kw.get(site, self._limits_kw.get(site)),
                trade_kw=self._last_bids.get(site),
                left_out=None
                if site in self._last_bids
                else self._left_out.get(site, "the market closed first"),
            )
            for place, site in enumerate(self._roster)
        }
        prices = self.prices_per_mwh if self._last_bids else None
        self.waiting_for = set()
        self.result = MarketResult(
            terms=self.terms,
            run=self.run,
            sites=sites,
            rounds=self.progress,
            prices_per_mwh=prices,
            settlement=self._invite.settlement,
            without=self._without,
            spoilt_by=self._spoilers() if self._last_bids else {},
        )

    def _spoilers(self) -> dict[str, str]:
        """A site that is only slow keeps its trade, if the bids match all the same."""
        last, found = self.progress[-1], dict(self._left_after_turns)
        if last.converged:
            return found
        for site, reason in self.conduct.slow(self._deadlines.round_s).items():
            if last.mismatch_kw > last.tolerance_kw or site in self._left_out:
                found[site] = reason
        return found | self.conduct.erratic()

    def _ask(self, now: Now) -> list[Letter]:
        again = self._asked_s is not None
        if self._asked_s is not None and now.monotonic_s < self._asked_s + self._deadlines.resend_s:
            return []
        self._asked_s = now.monotonic_s
        header = {"market": self._invite.market, "run": self.run}
        fresh = {"sent": now.wall, "expires": now.wall + LIFETIME}
        letters = []
        for place, site in enumerate(self._roster):
            if site not in self.waiting_for:
                continue
            questions: list[Message] = []
            # A site that has restarted since it joined needs the terms again.
            if again or self.method is None:
                column = self.terms.scenarios.column_of(place)
                questions.append(self._invite.model_copy(update=fresh | {"column": column}))
            if self.method:
                offer = self._offers[site]
                questions.append(Quote.at(now.wall, **header, round=self.round, offer=offer))
            letters += [Letter(site, question) for question in questions]
        return letters
