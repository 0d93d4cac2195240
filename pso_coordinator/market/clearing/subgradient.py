"""The paper's Algorithm 1, with the running price clipped and the sign tested at each limit."""

from collections.abc import Mapping

import numpy as np

from pso_coordinator.market.clearing.main_grid import Cleared, clear
from pso_coordinator.market.clearing.method import NONE, Method, Progress, Standings
from tieline_core.arrays import Matrix
from tieline_core.market import KW_PER_MW, Terms
from tieline_core.offers import Offer


class Subgradient(Method):
    def __init__(self, terms: Terms, tolerance_kw: float, step: float) -> None:
        self._terms, self._step = terms, step
        self._tolerance_kw = tolerance_kw
        self._next = self._last = Cleared.within_range(terms, (terms.floor + terms.ceiling) / 2)

    @property
    def prices_per_mwh(self) -> Matrix:
        return self._last.prices_per_mwh

    def offer(self, site: str) -> Offer:
        return Offer(prices_per_mwh=self._next.prices_per_mwh)

    def take(self, bids_kw: Mapping[str, Matrix], standings: Standings = NONE) -> Progress:
        """(15): `price = clip(price + step * net bid, floor, ceiling)`.

        Beyond that range, only the part of the net bid that passes a limit moves the price.
        """
        self._last, net_kw = self._next, np.sum(list(bids_kw.values()), axis=0)
        kw_per_price = np.full(net_kw.shape, KW_PER_MW / self._step)
        self._next = clear(self._terms, net_kw + kw_per_price * self.prices_per_mwh, kw_per_price)
        mismatch = self._last.mismatch_kw(net_kw)
        return Progress(
            mismatch_kw=mismatch,
            tolerance_kw=self._tolerance_kw,
            converged=mismatch < self._tolerance_kw,
        )
