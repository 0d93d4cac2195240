"""Exchange ADMM, with a separate penalty for each site, scenario and step.

An `Offer` carries the penalty as its `pull`. A bid that was made under a pull reveals the site's
marginal price, at which it would have made the same bid with no pull:

    marginal price = price + pull * (bid - anchor)

The coordinator draws a line through that point with the penalty as its slope. It clears the market
on these lines, and sends the result back as the next prices and anchors. If each penalty were the
true slope of the site's demand, one round would be enough. So the penalties are learnt from the
change in marginal price and bid between rounds. A site whose bid hardly responds to price gets a
large penalty, so the others absorb the imbalance. A site with plant at the margin gets a small one.

Where the price is at the floor or the ceiling, the main grid takes any change in a bid, and the
price does not move. There the pull is only a small part of the penalty. A battery can then shift
energy to or from those steps in one round, where the full penalty would let it move only slowly.

Once the marginal prices roughly agree, nearly all of the remaining error is mismatch. The penalties
are then raised wherever the price lies between floor and ceiling. Learning and the weaker pull fade
in later rounds, which leaves plain ADMM and its guarantee of convergence.

No constant here has a unit. Penalties scale with the spread between floor and ceiling, and
tolerances scale with the value traded.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from pso_coordinator.market.clearing.main_grid import MARGIN, Cleared, clear
from pso_coordinator.market.clearing.method import NONE, Method, Progress, Standings
from pso_coordinator.market.clearing.sizes import (
    BELIEVED_KW,
    borne_out,
    default_tolerance_kw,
    reach_kw,
)
from pso_coordinator.market.clearing.warm_start import MOST_CARRIED, WarmStart
from tieline_core.arrays import Matrix
from tieline_core.market import Terms
from tieline_core.offers import Offer

FIRST_PENALTY = 5.0
"""At first, a move of one tie limit changes the marginal price by this many price spreads."""
LEARNT_RANGE = (0.001, 10.0)
STIFFEST_WHEN_CONGESTED = 1000.0
"""Where the connection is full, a price may have to travel many times the spread."""
LEARNING_RATE = 3.0
"""The most that a penalty grows or shrinks in a round, as a factor."""
ROUNDS_OF_FULL_LEARNING = 25
PULL_AT_A_LIMIT = 0.15
"""The pull as a fraction of the penalty, where the price is at the floor or the ceiling."""
PULL_REGAINED = 2.0
"""That fraction grows by this factor each time that a price leaves a limit, so it cannot cycle."""
OVER_RELAXATION = 1.5
BOOST_RATE, MOST_BOOST = 1.3, 6.0
ROUGH_AGREEMENT = 10.0
"""Penalties are raised once the disagreement is below this multiple of its final tolerance."""

# The errors that may remain at the end, as fractions of the value traded.
PRICE_DISAGREEMENT = 8e-3
"""The distance of the marginal prices from the market's, multiplied by the tie limits."""
GAIN_LEFT = 7e-6
"""What the sites would gain by moving along their learnt slopes to the market's prices."""
CLEARING_GAP = 2e-5
CONGESTION_GAP = 1e-4
"""What it costs that the net bid is not quite at a limit of the connection, or at its peak."""
LEAST_OVERLOAD_KW = 0.01


@dataclass
class _Site:
    tie_limit_kw: float
    anchor_kw: Matrix
    learnt: Matrix
    """The penalty, as a multiple of the first penalty."""
    last: tuple[Matrix, Matrix] | None = None
    """The previous bid and marginal price."""
    largest_kw: float = 0.0
    """The most that it has bid."""
    claimed_kw: float = 0.0
    """The tie limit, unless that is far beyond anything that is bid."""
    size_kw: float = 0.0
    """As much of that as the other sites bear out."""


class Admm(Method):
    """`fixed_kw` is the net trade of members that do not bid.

    With each round, every tolerance is multiplied by `loosening`.
    """

    def __init__(
        self,
        terms: Terms,
        tie_limits_kw: Mapping[str, float],
        tolerance_kw: float | None,
        declared: Collection[str] = (),
        *,
        fixed_kw: Matrix | None = None,
        start: WarmStart | None = None,
        loosening: float = 1.0,
    ) -> None:
        start = start or WarmStart.cold(terms)
        self._terms, self._tolerance_kw, self._loosening = terms, tolerance_kw, loosening
        self._declared = declared
        self._fixed_kw = np.zeros(terms.shape) if fixed_kw is None else fixed_kw
        self._sites = {
            name: _Site(
                limit_kw,
                start.anchors_kw.get(name, np.zeros(terms.shape)),
                start.learnt.get(name, np.ones(terms.shape)),
            )
            for name, limit_kw in tie_limits_kw.items()
        }
        self._spread = float((terms.ceiling - terms.floor).mean())
        if terms.connection:
            self._spread = max(self._spread, terms.connection.cap_per_mwh / 100)
        anchors = np.array([site.anchor_kw for site in self._sites.values()])
        self._resize(anchors if start.anchors_kw.keys() & self._sites.keys() else None)
        self._boost = 1.0
        # The first prices and anchors of a cold start are guesses, so every pull is weak.
        at_a_limit = (start.prices_per_mwh == terms.floor) | (start.prices_per_mwh == terms.ceiling)
        self._inside = ~at_a_limit & bool(start.anchors_kw)
        self._pull_at_a_limit = np.full(terms.shape, PULL_AT_A_LIMIT)
        self._rounds = 0
        self._prices = start.prices_per_mwh
        self.error = 0.0
        """The largest error of the latest round, as a multiple of its tolerance."""
        self.taken_kw = np.zeros(terms.shape)
        """The net bid, with its mismatch left out."""

    @property
    def prices_per_mwh(self) -> Matrix:
        return self._prices

    def move(self, site: str, by_kw: Matrix) -> None:
        """A site has changed its mind, so its slopes are learnt afresh."""
        state, self._rounds, self._boost = self._sites[site], 0, 1.0
        state.anchor_kw, state.last = state.anchor_kw + by_kw, None
        self.taken_kw = self.taken_kw + by_kw
        for each in self._sites.values():
            each.learnt = each.learnt.clip(max=MOST_CARRIED)

    def size_kw(self, site: str) -> float:
        return self._sites[site].size_kw

    def carried_to(self, terms: Terms) -> WarmStart:
        """The start of a clearing for a later horizon, from where this one stands."""
        anchors_kw = {name: site.anchor_kw for name, site in self._sites.items()}
        learnt = {name: site.learnt for name, site in self._sites.items()}
        return WarmStart(self._terms, self.prices_per_mwh, anchors_kw, learnt).carried_to(terms)

    def offer(self, site: str) -> Offer:
        if self._prices_are_fixed:
            return Offer(prices_per_mwh=self.prices_per_mwh)
        state = self._sites[site]
        return Offer(
            prices_per_mwh=self.prices_per_mwh, anchor_kw=state.anchor_kw, pull=self._pull(state)
        )

    def take(self, bids_kw: Mapping[str, Matrix], standings: Standings = NONE) -> Progress:
        self._sites = {name: self._sites[name] for name in bids_kw}
        if self._prices_are_fixed:
            self.taken_kw = self._net_kw(np.array(list(bids_kw.values())))
            return Progress(mismatch_kw=0.0, tolerance_kw=self._tolerance(), converged=True)

        sites, bids = list(self._sites.values()), np.array(list(bids_kw.values()))
        anchors = np.array([site.anchor_kw for site in sites])
        pulls = np.array([self._pull(site) for site in sites])
        marginal_prices = self.prices_per_mwh + pulls * (bids - anchors)
        self._rounds += 1
        self._resize(bids)
        for site, bid, marginal_price in zip(sites, bids, marginal_prices, strict=True):
            self._learn(site, bid, marginal_price)

        cleared, net_kw = self._clear(bids, marginal_prices), self._net_kw(bids)
        prices, self.taken_kw = cleared.prices_per_mwh, cleared.taken_kw(net_kw)
        disagreement, gap = self._errors(bids, marginal_prices, prices)
        mismatch, tolerance = cleared.mismatch_kw(net_kw), self._tolerance()
        unbalanced = max(mismatch / tolerance, gap)
        self.error = max(unbalanced, disagreement)
        converged = self.error < 1
        anchors = bids
        if not converged:
            self._adjust_boost(unbalanced, disagreement)
            self._note_limits(cleared)
            prices = self._clear(bids, marginal_prices).prices_per_mwh
            moves = (marginal_prices - prices) / self._penalties()
            anchors = bids + (OVER_RELAXATION - 1) * moves
        for site, anchor in zip(sites, anchors, strict=True):
            site.anchor_kw = anchor
        self._prices = prices
        return Progress(mismatch_kw=mismatch, tolerance_kw=tolerance, converged=converged)

    @property
    def _prices_are_fixed(self) -> bool:
        """If the floor equals the ceiling, the prices are known and one round is enough."""
        return bool(self._spread <= 1e-9 * np.abs(self._terms.grid_buy).max())

    def _note_limits(self, cleared: Cleared) -> None:
        inside = cleared.least_kw == cleared.most_kw
        if self._rounds > 1:
            regained = np.where(inside & ~self._inside, PULL_REGAINED, 1.0)
            self._pull_at_a_limit = np.minimum(self._pull_at_a_limit * regained, 1.0)
        self._inside = inside

    def _resize(self, bids: Matrix | None) -> None:
        sites = self._sites.values()
        claims_kw = np.array([site.tie_limit_kw for site in sites], float).clip(min=1e-3)
        if bids is not None:
            for site, bid in zip(sites, bids, strict=True):
                site.largest_kw = max(site.largest_kw, float(np.abs(bid).max()))
            claims_kw = claims_kw.clip(max=reach_kw(np.array([site.largest_kw for site in sites])))
        for site, *kw in zip(sites, claims_kw, borne_out(claims_kw, BELIEVED_KW), strict=True):
            site.claimed_kw, site.size_kw = map(float, kw)

    def _net_kw(self, bids: Matrix) -> Matrix:
        net_kw: Matrix = bids.sum(axis=0) + self._fixed_kw
        return net_kw

    @property
    def _looseness(self) -> float:
        return self._loosening**self._rounds

    def _tolerance(self) -> float:
        sizes_kw = {name: site.size_kw for name, site in self._sites.items()}
        tolerance_kw = self._tolerance_kw or default_tolerance_kw(sizes_kw, self._declared)
        return self._looseness * tolerance_kw

    def _first_penalty(self, site: _Site) -> float:
        return FIRST_PENALTY * self._spread / site.size_kw

    def _penalty(self, site: _Site) -> Matrix:
        return self._first_penalty(site) * np.where(self._inside, self._boost, 1.0) * site.learnt

    def _penalties(self) -> Matrix:
        return np.array([self._penalty(site) for site in self._sites.values()])

    def _pull(self, site: _Site) -> Matrix:
        return self._penalty(site) * np.where(
            self._inside, 1.0, self._pull_at_a_limit**self._strength
        )

    @property
    def _strength(self) -> float:
        """The exponent of every adaptive factor. It is 1 at first, and fades in later rounds."""
        return (ROUNDS_OF_FULL_LEARNING / max(self._rounds, ROUNDS_OF_FULL_LEARNING)) ** 3

    def _learn(self, site: _Site, bid: Matrix, marginal_price: Matrix) -> None:
        """Move each penalty halfway, on a log scale, to the slope between the last two points."""
        if site.last is not None:
            size, noise = site.size_kw, 1e-5
            run = np.abs(bid - site.last[0]) / size
            rise = np.abs(marginal_price - site.last[1]) / (self._first_penalty(site) * size)
            change = np.sqrt((rise / site.learnt + noise) / (run + noise))
            rate = LEARNING_RATE**self._strength
            least, most = LEARNT_RANGE[0] * size / site.claimed_kw, np.array(LEARNT_RANGE[1])
            if self._terms.connection:
                most = np.where(self._excess(self._prices), STIFFEST_WHEN_CONGESTED, most)
            site.learnt = (site.learnt * change.clip(1 / rate, rate)).clip(least, most)
        site.last = bid, marginal_price

    def _adjust_boost(self, unbalanced: float, disagreement: float) -> None:
        rate = BOOST_RATE**self._strength
        if disagreement > unbalanced:
            self._boost = max(self._boost / rate, 1.0)
        elif disagreement < ROUGH_AGREEMENT:
            self._boost = min(self._boost * rate, MOST_BOOST)

    def _clear(self, bids: Matrix, marginal_prices: Matrix) -> Cleared:
        """The prices at which the sites' lines add up to what the main grid takes."""
        kw_per_price = 1 / self._penalties()
        net_at_no_price_kw = self._net_kw(bids + marginal_prices * kw_per_price)
        return clear(self._terms, net_at_no_price_kw, kw_per_price.sum(axis=0))

    def _excess(self, prices: Matrix) -> Matrix:
        excess: Matrix = prices - prices.clip(self._terms.floor, self._terms.ceiling)
        return excess

    def _errors(self, bids: Matrix, marginal_prices: Matrix, prices: Matrix) -> tuple[float, float]:
        """The disagreement in price and the clearing gap, each divided by its tolerance."""
        terms, sites = self._terms, self._sites.values()
        sizes = np.array([site.size_kw for site in sites])[:, None, None]
        slopes = np.array([self._first_penalty(site) * site.learnt for site in sites])
        in_range = prices.clip(terms.floor, terms.ceiling)
        worth = terms.mwh_per_kw * (np.abs(in_range) + (terms.ceiling - terms.floor) / 2)
        if terms.connection and not worth.any():
            worth = terms.mwh_per_kw * self._spread
        claimed = (worth * np.maximum(np.abs(bids), 0.02 * sizes)).sum(axis=(1, 2))
        counted = borne_out(claimed, BELIEVED_KW * worth.sum())
        value = self._looseness * counted.sum()
        # What a site claims beyond that widens the tolerance of its own errors alone.
        own_values = (value + self._looseness * (claimed - counted))[:, None, None]
        apart = np.abs(marginal_prices - prices)
        disagreement = max(
            (terms.mwh_per_kw * apart * sizes / own_values).sum() / PRICE_DISAGREEMENT,
            (terms.mwh_per_kw * apart**2 / slopes / own_values).sum() / GAIN_LEFT,
        )
        net_kw = self._net_kw(bids)
        gap = terms.scenarios.weights @ terms.clearing_gap(net_kw, in_range) / CLEARING_GAP / value
        return float(disagreement), max(float(gap), self._congestion(net_kw, prices, value))

    def _congestion(self, net_kw: Matrix, prices: Matrix, value: float) -> float:
        """The larger of an overload and of the congestion's gap, each divided by its tolerance."""
        terms, taken_kw = self._terms, self.taken_kw
        if (connection := terms.connection) is None:
            return 0.0
        over_kw = np.abs(connection.overload_kw(net_kw)) * (net_kw != taken_kw)
        allowed_kw = self._looseness * np.maximum(MARGIN * np.abs(taken_kw), LEAST_OVERLOAD_KW)
        gap = (terms.mwh_per_kw * np.abs(self._excess(prices) * (net_kw - taken_kw))).sum()
        gap += terms.scenarios.weights @ (terms.peak_cost(net_kw) - terms.peak_cost(taken_kw))
        return max(float((over_kw / allowed_kw).max()), float(gap / CONGESTION_GAP / value))
