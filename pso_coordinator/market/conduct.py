"""Finds the site that keeps a market from clearing, by its bids or by its delays.

A site that minimises its cost never buys more as its marginal price rises. Two bids that do so
contradict each other. An honest site has a few such pairs: while it fixes its batteries'
directions, and after a restart. So only a site that goes on contradicting itself is named.
"""

from collections import Counter, defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Matrix
from tieline_core.offers import Offer

MOST_CONTRADICTIONS = 6
CLEARLY = 0.1
"""Solvers are inexact. A contradiction must hold with bids that are off by this part of the
tolerance, and must exceed this part of its own scale."""


class _Point(NamedTuple):
    bid_kw: Matrix
    marginal_per_mwh: Matrix
    fractions: bool


class Conduct:
    def __init__(self, mwh_per_kw: Matrix) -> None:
        self._weights = mwh_per_kw
        self._last: dict[str, _Point] = {}
        self._contradictions: Counter[str] = Counter()
        self._alone_s: defaultdict[str, float] = defaultdict(float)
        self._elapsed_s = 0.0

    def note_bid(self, site: str, offer: Offer, bid_kw: Matrix, tolerance_kw: float) -> None:
        pull, marginal = np.zeros(bid_kw.shape), offer.prices_per_mwh
        if offer.pull is not None and offer.anchor_kw is not None:
            pull, marginal = offer.pull, marginal + offer.pull * (bid_kw - offer.anchor_kw)
        last = self._last.pop(site, None)
        if offer.turn:
            return  # The site may choose other runs, and then has another demand.
        self._last[site] = _Point(bid_kw, marginal, offer.fractions)
        if last is None or last.fractions != offer.fractions:
            return
        moved_kw, rise = bid_kw - last.bid_kw, marginal - last.marginal_per_mwh
        products = self._weights * moved_kw * rise
        noise = tolerance_kw * (self._weights * (np.abs(rise) + pull * np.abs(moved_kw))).sum()
        scale = max(np.abs(products).sum(), (self._weights * pull * moved_kw**2).sum())
        if products.sum() > CLEARLY * (scale + noise):
            self._contradictions[site] += 1

    def note_wait(self, waiting_for: Collection[str], seconds: float) -> None:
        self._elapsed_s += seconds
        if len(waiting_for) == 1:
            self._alone_s[next(iter(waiting_for))] += seconds

    def erratic(self) -> dict[str, str]:
        """The site that has contradicted itself most, if too often, with the reason in words."""
        return {
            site: f"its bids contradicted each other in {count} rounds"
            for site, count in self._contradictions.most_common(1)
            if count > MOST_CONTRADICTIONS
        }

    def slow(self, allowed_s: float) -> dict[str, str]:
        """The site for which all the others have waited most of the time, and over `allowed_s`."""
        return {
            site: f"it kept the others waiting for {seconds:.0f} s"
            for site, seconds in self._alone_s.items()
            if seconds > max(self._elapsed_s / 2, allowed_s)
        }
