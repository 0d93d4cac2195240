"""The runs of the day-ahead market: opening one, keeping its result, and running it again.

- If a site has spoilt a run, refuses its trade or has not answered by the last call, the others'
  trades do not match. The market is then run again without that site.
- Such a run replaces the earlier awards if it clears, or at least has as many rounds. An operator's
  run replaces them if it has any trades.
- A run that would replace earlier awards is noted with them, and is resumed after a restart.
"""

import logging
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Protocol

from pso_coordinator.market.awards import LAST_CALL, AwardRecords, Awards
from pso_coordinator.market.clearing import ClearingSettings
from pso_coordinator.market.connection.keeper import Keeper
from pso_coordinator.market.presence import Member
from pso_coordinator.market.result import MarketResult, Participation, Run
from pso_coordinator.market.rounds import Deadlines, Rounds
from tieline_core.market import SettlementName, Terms
from tieline_core.messages import Invite, Letter
from tieline_core.timekeeping import Now

log = logging.getLogger(__name__)


class MarketRecords(AwardRecords, Protocol):
    def next_run(self, at_least: int) -> int:
        """A number that is higher than that of every earlier run, finished or not."""

    def markets(self) -> list[str]:
        """The markets that have a result, oldest first."""


class Rules(NamedTuple):
    roster_limits_kw: Mapping[str, float]
    settlement: SettlementName
    clearing: ClearingSettings
    deadlines: Deadlines


class DayAhead:
    def __init__(
        self,
        rules: Rules,
        members: Mapping[str, Member],
        awards: Awards,
        keeper: Keeper,
        store: MarketRecords,
    ) -> None:
        """`members` are in the roster's order."""
        self._rules, self._members, self._store = rules, members, store
        self._awards, self._keeper = awards, keeper
        self.rounds: Rounds | None = None
        self.failure: tuple[str, str] | None = None
        self._fallback: str | None = None
        self._closed_s: dict[str, float] = {}

    def open(self, run: Run, now: Now) -> None:
        rules, terms, market = self._rules, run.terms, run.terms.grid.label
        if (earlier := self._awards.result(market)) and earlier.traded:
            earlier.next_run, earlier.without = run, earlier.without | run.without
            self._awards.keep(earlier)
        # Runs are numbered by the clock, so that they keep rising even if the database is lost.
        number = self._store.next_run(int(now.wall.timestamp()))
        log.info("opened the market for %s (run %d)", market, number)
        public = {"terms": terms.published(), "settlement": rules.settlement}
        self._fallback = run.fallback
        self.rounds = Rounds(
            terms,
            Invite.at(now.wall, market=market, run=number, column=1, **public),
            list(self._members),
            rules.clearing,
            rules.deadlines,
            now,
            roster_limits_kw=rules.roster_limits_kw,
            without=run.without,
        )

    def keep_prices(self, terms: Terms, fallback: str | None) -> None:
        """For a day that has begun with no market, so that it can be billed."""
        if self._store.result(terms.grid.label):
            return
        sites = {
            site: Participation(
                column=terms.scenarios.column_of(place),
                tie_limit_kw=self._rules.roster_limits_kw.get(site),
                left_out="no market was held",
            )
            for place, site in enumerate(self._members)
        }
        # Run 1 is the lowest, so it cannot replace an award from a database that was lost.
        result = MarketResult(terms=terms, run=1, sites=sites, fallback=fallback)
        result.settlement = self._rules.settlement
        self._keep_new(result)

    def advance(self, now: Now, *, connected: bool) -> list[Letter]:
        if self.rounds is None:
            return []
        letters = self.rounds.advance(now, connected=connected)
        if result := self.rounds.result:
            self.rounds = None
            letters += self._close(result, now)
        return letters

    def open_again_if_due(self, results: Iterable[MarketResult], now: Now) -> bool:
        """`results` are today's and tomorrow's. Returns true if a run was opened."""
        for result in () if self.rounds or now.doubt else results:
            market, run = result.market, result.next_run
            if now.wall >= result.horizon.start:
                if run:
                    self._fail(result, "a restart cut it short, and the earlier awards stand")
                continue
            if run:
                log.warning("a restart cut a run for %s short; opening it again", market)
            elif run := self._run_without_defaulters(result, now):
                reasons = "; ".join(f"{site} ({why})" for site, why in run.without.items())
                log.warning("clearing %s again without %s", market, reasons)
            if run:
                self.open(run, now)
                return True
        return False

    def age_s(self, result: MarketResult, now: Now) -> float:
        """The time since its awards were first sent. It is infinite after a restart."""
        return now.monotonic_s - self._closed_s.get(result.market, -float("inf"))

    def _run_without_defaulters(self, result: MarketResult, now: Now) -> Run | None:
        """It waits until the other traders are up, or they would lose their trades to it."""
        waited_s = min(self.age_s(result, now), self._awards.listened_s(now))
        is_last_call = now.wall >= result.horizon.start - LAST_CALL
        without = result.without | result.spoilt_by
        traders = {site: part for site, part in result.sites.items() if part.trade_kw is not None}
        for site, part in traders.items():
            if part.refusal:
                without[site] = f"it refused its award: {part.refusal}"
            elif part.is_unanswered and is_last_call and waited_s > self._rules.deadlines.round_s:
                without[site] = "it did not acknowledge its award"
        staying = traders.keys() - without.keys()
        others = [each for site, each in self._members.items() if site in staying]
        if without.keys() == result.without.keys() or not others:
            return None
        if not all(member.is_up(now) for member in others):
            return None
        return Run(terms=result.terms, fallback=result.fallback, without=without)

    def _close(self, result: MarketResult, now: Now) -> list[Letter]:
        result.fallback, earlier = self._fallback, self._awards.result(result.market)
        if not result.traded:
            reasons = sorted({part.left_out or "" for part in result.sites.values()})
            self._fail(earlier or result, "; ".join(reasons[:3]))
            are_new = all(part.is_commissioning for part in result.sites.values())
            if are_new and not (earlier and earlier.traded):
                self.failure = None
            if earlier:
                return []
        else:
            if earlier and result.without and not result.converged:
                if len(result.rounds) < len(earlier.rounds):
                    self._fail(earlier, f"it did not clear without {', '.join(result.without)}")
                    return []
                result.spoilt_by = {}  # Or a slow network would shut out one site after another.
            self.failure, how = None, "cleared" if result.converged else "stopped early"
            log.info("the market for %s %s in %d rounds", result.market, how, len(result.rounds))
        self._keep_new(result)
        self._closed_s = {result.market: now.monotonic_s}
        return [Letter(site, result.award(site, now)) for site in result.sites]

    def _fail(self, standing: MarketResult, reason: str) -> None:
        self.failure = standing.market, reason
        if standing.next_run:
            standing.next_run = None
            self._awards.keep(standing)

    def _keep_new(self, result: MarketResult) -> None:
        if result.terms.connection:
            earlier = [market for market in self._store.markets() if market <= result.market]
            before = self._store.result(earlier[-1]) if earlier else None
            result = self._keeper.with_shares(result, before)
        self._awards.keep(result)
