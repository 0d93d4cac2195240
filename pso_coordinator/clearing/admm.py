"""Exchange ADMM with a pull of its own for each site, scenario and step.

A bid made under a pull tells the price at which the site would have made it freely:

    own price = price + pull * (bid - anchor)

The coordinator draws a line through that point with the slope `pull`, clears the market on the
sites' lines, and sends the result back as the next prices and anchors. If each pull were the true
slope of the site's demand, one round would do. So pulls are learnt, from how own price and bid
moved between rounds: a site that cannot move gets a stiff pull and is spared the imbalance, and
one with plant at the margin gets a slack pull and takes it.

Once the sites' own prices roughly agree, the remaining cost is nearly all in the mismatch, so
pulls are stiffened wherever the price lies between floor and ceiling. Learning fades as rounds go
by, which leaves plain ADMM and its guarantee of convergence.

No constant here has a unit: pulls follow the spread between floor and ceiling, and tolerances
follow the value traded.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pso_coordinator.clearing.method import Progress, default_tolerance_kw, mismatch_kw
from tieline_core.arrays import Matrix
from tieline_core.market import Offer, Terms

FIRST_PULL = 2.0
"""Spreads of price for a move of one tie limit."""
LEARNT_RANGE = (0.003, 10.0)
LEARNING_RATE = 2.0
"""The most that a pull grows or shrinks in a round, as a factor."""
ROUNDS_OF_FULL_LEARNING = 25
OVER_RELAXATION = 1.5
STIFFENING_RATE, MOST_STIFFENING = 1.3, 6.0
ROUGH_AGREEMENT = 10.0
"""Stiffening begins within this many times the disagreement allowed at the end."""

# What may be left at the end, as fractions of the value traded.
PRICE_DISAGREEMENT = 6e-3
"""Own prices less the market's, over the sites' whole ties."""
GAIN_LEFT = 1e-5
"""What the sites would gain by moving along their learnt slopes to the market's prices."""
CLEARING_GAP = 1e-5


@dataclass
class _Site:
    tie_limit_kw: float
    anchor_kw: Matrix
    learnt: Matrix
    """The pull, as a multiple of the first."""
    last: tuple[Matrix, Matrix] | None = None
    """The previous bid and own price."""


class Admm:
    def __init__(
        self, terms: Terms, tie_limits_kw: Mapping[str, float], tolerance_kw: float | None
    ) -> None:
        self._terms, self._tolerance_kw = terms, tolerance_kw
        self._sites = {
            name: _Site(limit_kw, np.zeros(terms.shape), np.ones(terms.shape))
            for name, limit_kw in tie_limits_kw.items()
        }
        self._spread = float((terms.ceiling - terms.floor).mean())
        self._reach_kw: float | None = None
        self._stiffening = 1.0
        self._inside = np.ones(terms.shape, dtype=bool)
        self._rounds = 0
        self.prices_per_mwh = (terms.floor + terms.ceiling) / 2

    def offer(self, site: str) -> Offer:
        if self._prices_are_fixed:
            return Offer(prices_per_mwh=self.prices_per_mwh)
        state = self._sites[site]
        return Offer(
            prices_per_mwh=self.prices_per_mwh, anchor_kw=state.anchor_kw, pull=self._pull(state)
        )

    def take(self, bids_kw: Mapping[str, Matrix]) -> Progress:
        self._rounds += 1
        self._sites = {name: self._sites[name] for name in bids_kw}
        if self._prices_are_fixed:
            return Progress(mismatch_kw=0.0, tolerance_kw=self._tolerance(), converged=True)

        sites, bids = list(self._sites.values()), np.array(list(bids_kw.values()))
        anchors = np.array([site.anchor_kw for site in sites])
        own_prices = self.prices_per_mwh + self._pulls() * (bids - anchors)
        self._reach_kw = max(self._reach_kw or 10.0, 4 * float(np.abs(bids).max()))
        for site, bid, own_price in zip(sites, bids, own_prices, strict=True):
            self._learn(site, bid, own_price)

        prices = self._clear(bids, own_prices)
        disagreement, gap = self._errors(bids, own_prices, prices)
        mismatch, tolerance = mismatch_kw(self._terms, bids.sum(axis=0), prices), self._tolerance()
        unbalanced = max(mismatch / tolerance, gap)
        converged = max(unbalanced, disagreement) < 1
        if not converged:
            self._stiffen(unbalanced, disagreement)
            self._inside = (self._terms.floor < prices) & (prices < self._terms.ceiling)
            prices = self._clear(bids, own_prices)
            moves = (own_prices - prices) / self._pulls()
            for site, anchor in zip(sites, bids + (OVER_RELAXATION - 1) * moves, strict=True):
                site.anchor_kw = anchor
        self.prices_per_mwh = prices
        return Progress(mismatch_kw=mismatch, tolerance_kw=tolerance, converged=converged)

    @property
    def _prices_are_fixed(self) -> bool:
        """With floor and ceiling together there is nothing to find, and one round is enough."""
        return bool(self._spread <= 1e-9 * np.abs(self._terms.grid_buy).max())

    def _size_kw(self, site: _Site) -> float:
        """The tie limit, unless that is far beyond anything that anyone has bid."""
        return max(min(site.tie_limit_kw, self._reach_kw or np.inf), 1e-3)

    def _tolerance(self) -> float:
        return self._tolerance_kw or default_tolerance_kw(map(self._size_kw, self._sites.values()))

    def _first_pull(self, site: _Site) -> float:
        return FIRST_PULL * self._spread / self._size_kw(site)

    def _pull(self, site: _Site) -> Matrix:
        return self._first_pull(site) * np.where(self._inside, self._stiffening, 1.0) * site.learnt

    def _pulls(self) -> Matrix:
        return np.array([self._pull(site) for site in self._sites.values()])

    def _rate(self, full: float) -> float:
        return float(full ** min(1.0, ROUNDS_OF_FULL_LEARNING / self._rounds) ** 3)

    def _learn(self, site: _Site, bid: Matrix, own_price: Matrix) -> None:
        """Move each pull towards the slope between the site's last two points."""
        if site.last is not None:
            size, noise = self._size_kw(site), 1e-5
            run = np.abs(bid - site.last[0]) / size
            rise = np.abs(own_price - site.last[1]) / (self._first_pull(site) * size)
            change = (rise / site.learnt + noise) / (run + noise)
            rate = self._rate(LEARNING_RATE)
            site.learnt = (site.learnt * change.clip(1 / rate, rate)).clip(*LEARNT_RANGE)
        site.last = bid, own_price

    def _stiffen(self, unbalanced: float, disagreement: float) -> None:
        rate = self._rate(STIFFENING_RATE)
        if disagreement > unbalanced:
            self._stiffening = max(self._stiffening / rate, 1.0)
        elif disagreement < ROUGH_AGREEMENT:
            self._stiffening = min(self._stiffening * rate, MOST_STIFFENING)

    def _clear(self, bids: Matrix, own_prices: Matrix) -> Matrix:
        """The prices at which the sites' lines add up to nothing, or else the grid's limits."""
        give = 1 / self._pulls()
        balanced: Matrix = (bids + own_prices * give).sum(axis=0) / give.sum(axis=0)
        return balanced.clip(self._terms.floor, self._terms.ceiling)

    def _errors(self, bids: Matrix, own_prices: Matrix, prices: Matrix) -> tuple[float, float]:
        """How far own prices lie from the market's, and the clearing gap. 1 is tolerable."""
        terms, sites = self._terms, self._sites.values()
        sizes = np.array([self._size_kw(site) for site in sites])[:, None, None]
        slopes = np.array([self._first_pull(site) * site.learnt for site in sites])
        worth = terms.mwh_per_kw * (np.abs(prices) + (terms.ceiling - terms.floor) / 2)
        value = (worth * np.maximum(np.abs(bids), 0.02 * sizes)).sum()
        apart = np.abs(own_prices - prices)
        disagreement = max(
            (terms.mwh_per_kw * apart * sizes).sum() / PRICE_DISAGREEMENT,
            (terms.mwh_per_kw * apart**2 / slopes).sum() / GAIN_LEFT,
        )
        gap = terms.scenarios.weights @ terms.clearing_gap(bids.sum(axis=0), prices)
        return float(disagreement / value), float(gap / CLEARING_GAP / value)
