"""Clearing with generators that stop. Each site decides for its own, and they take turns.

Rounds settle only on convex bids. So the market first settles with generators that may be partly
on. Then one site at a time makes its choice whole, and the market settles again.

No price can tell a site how large a run is needed. So in its turn it is told the others' net trade,
and how far they would move it. That leeway is an estimate. If the choice overloads the connection,
or the site finds that it has not paid, the site chooses again with less. With no leeway at all, a
choice cannot make the community worse off.

A quick turn has no leeway and takes one round. It serves when clearing again, and when rounds or
time run short.
"""

from collections.abc import Collection, Generator, Mapping
from copy import deepcopy
from itertools import count

import numpy as np
from numpy.typing import NDArray

from pso_coordinator.market.clearing.admm import Admm
from pso_coordinator.market.clearing.leeway import leeways, trial_changes
from pso_coordinator.market.clearing.main_grid import overloads
from pso_coordinator.market.clearing.method import NONE, Method, Progress, Standings
from tieline_core.arrays import Matrix
from tieline_core.market import Terms
from tieline_core.offers import Leeway, Offer, Turn

SETTLED = 50.0
"""Between turns, the errors may be this many times their final tolerances."""
MOST_ROUNDS_TO_SETTLE = 60
MOST_LATER_TURNS = 3
ATTEMPTS = (0.8, 1.0), (0.5, 0.0)
"""The parts of the leeway to offer: of moves between steps, and of changes for good."""
QUICK_FROM, NO_TURNS_FROM = 0.6, 0.85
"""Of the market's rounds or time. After the second, each site chooses at the quoted prices."""
MOST_TOLD_KW = 1e5
"""Or the sum of the sites' sizes. Told of a far larger net trade, a site's solver would fail."""

Steps = Generator[None, None, None]
"""A part of the procedure. It yields once for each round."""


class Turns(Method):
    def __init__(
        self, admm: Admm, terms: Terms, choosers: Collection[str], *, quick: bool = False
    ) -> None:
        self.admm, self._terms, self._choosers, self._quick = admm, terms, set(choosers), quick
        self._was_trial = False
        self._has_turns, self._turns = True, 0
        self._unasked = set(choosers)
        """The sites that may still count a generator as partly on."""
        self._asked: dict[str, Offer] | None = None
        """The offers of a trial round. A site that is not listed gets its ordinary one."""
        self._answers: Mapping[str, Matrix] = {}
        self._bids: dict[str, Matrix] = {}
        self._standings: Standings = NONE
        self._progress: Progress
        self._finished = False
        self._procedure = self._run()
        next(self._procedure)

    @property
    def prices_per_mwh(self) -> Matrix:
        return self.admm.prices_per_mwh

    @property
    def is_trial(self) -> bool:
        return self._was_trial

    def offer(self, site: str) -> Offer:
        offer = (self._asked or {}).get(site) or self.admm.offer(site)
        return offer.model_copy(update={"fractions": True}) if site in self._unasked else offer

    def hurry(self, spent: float) -> None:
        self._quick |= spent >= QUICK_FROM
        if spent >= NO_TURNS_FROM and self._has_turns:
            self._has_turns, self._unasked, self._asked = False, set(), None
            self._procedure = self._finish()
            next(self._procedure)

    def take(self, bids_kw: Mapping[str, Matrix], standings: Standings = NONE) -> Progress:
        self._was_trial = self._asked is not None
        self._answers, self._standings = bids_kw, standings
        has_shrunk = bool(self._bids.keys() - bids_kw.keys())
        if not self.is_trial:
            self._progress, self._bids = self.admm.take(bids_kw), dict(bids_kw)
        if has_shrunk and self._turns and self._has_turns:
            self.hurry(1.0)  # What the turns have found no longer describes the market.
        else:
            next(self._procedure, None)
        return self._progress.model_copy(update={"converged": self._finished})

    def _run(self) -> Steps:
        yield from self._settle(to_the_end=self._quick)
        while not self._open() and not self._progress.converged:
            yield
        if not (undecided := self._open()):
            self._finished = True
            return
        unavoidable = self._overloaded()
        # Those that are whole go first. Otherwise the rest would count on a fraction of their sets.
        whole = [site for site in self._bids if site in self._choosers and site not in undecided]
        undecided.sort(key=lambda site: np.abs(self._bids[site]).sum())
        self._turns = 1
        for site in whole:
            yield from self._ask(site, [])
        for site in undecided:
            yield from self._turn(site)
        # Turns go round until each site has had one, and kept its choice, since the last change.
        content, choosers = 0, whole + undecided
        for site in choosers * MOST_LATER_TURNS:
            if self._quick or len(self._bids) == 1 or content == len(choosers):
                break
            yield from self._turn(site)
            content = content + 1 if self._standings.get(site) == "kept" else 0
        # A small overload may show only now. Whoever can end it does so.
        if not (yield from self._settle(unavoidable, to_the_end=True)):
            for site in choosers:
                yield from self._ask(site, [])
            yield from self._settle(to_the_end=True)
        self._finished = True

    def _finish(self) -> Steps:
        yield from self._settle(to_the_end=True)
        self._finished = True

    def _open(self) -> list[str]:
        return [site for site in self._bids if self._standings.get(site) == "open"]

    def _settle(
        self, overloaded: NDArray[np.bool_] | None = None, *, to_the_end: bool = False
    ) -> Generator[None, None, bool]:
        """False as soon as the connection is overloaded in a step in which it was not before."""
        for _ in count() if to_the_end else range(MOST_ROUNDS_TO_SETTLE):
            yield
            if overloaded is not None and (self._overloaded() > overloaded).any():
                return False
            if self._progress.converged or (self.admm.error < SETTLED and not to_the_end):
                break
        return True

    def _overloaded(self) -> NDArray[np.bool_]:
        return overloads(self._terms, self.admm.prices_per_mwh)

    def _turn(self, site: str) -> Steps:
        self._turns += 1
        before, bids, overloaded = self.admm, dict(self._bids), self._overloaded()
        if not self._quick and len(bids) > 1:
            responses_kw = yield from self._probe(site)
            for trusts in ATTEMPTS:
                self.admm = deepcopy(before)
                yield from self._ask(site, leeways(self._terms, responses_kw, *trusts))
                if self._standings.get(site) == "kept":
                    self.admm, self._bids = before, bids
                    return
                if (yield from self._settle(overloaded)) and self._standings.get(site) != "worse":
                    return
                self.admm, self._bids = before, dict(bids)
        yield from self._ask(site, [])
        if not self._quick and self._standings.get(site) != "kept":
            yield from self._settle()

    def _probe(self, mover: str) -> Generator[None, None, list[Matrix]]:
        others, responses_kw = [site for site in self._bids if site != mover], []
        most_kw = 2 * np.array([self.admm.size_kw(site) for site in others])[:, None, None]
        for change in trial_changes(self._terms):
            self._asked = dict.fromkeys(others, Offer(prices_per_mwh=self.prices_per_mwh + change))
            yield
            moved_kw = np.array([self._answers[site] - self._bids[site] for site in others])
            responses_kw.append(moved_kw.clip(-most_kw, most_kw))
        self._asked = None
        return responses_kw

    def _ask(self, site: str, offered: list[Leeway]) -> Steps:
        """The site is told the net trade that the prices imply, without the rounds' last error."""
        connection = self._terms.connection
        most_kw = max(sum(map(self.admm.size_kw, self._bids)), MOST_TOLD_KW)
        turn = Turn(
            number=self._turns,
            others_kw=(self.admm.taken_kw - self._bids[site]).clip(-most_kw, most_kw).round(3),
            connection=connection and connection.model_copy(update={"shares": {}}),
            leeways=offered,
        )
        self._asked = {site: Offer(prices_per_mwh=self.prices_per_mwh, turn=turn)}
        yield
        self._asked = None
        self._unasked.discard(site)
        if self._standings.get(site) != "kept":
            self.admm.move(site, self._answers[site] - self._bids[site])
            self._bids[site] = self._answers[site]
