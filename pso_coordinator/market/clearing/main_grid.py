"""The main grid's side of a clearing: what it takes through the shared connection, at what price.

It takes any import at the ceiling and any export at the floor, up to the connection's limits. At a
limit the price leaves that range, until the members keep the limit or the price meets its cap. The
month's peak acts as one more limit, which rises once its premiums add up to the peak charge.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tieline_core.arrays import Matrix
from tieline_core.connection import Connection
from tieline_core.market import KW_PER_MW, Terms

MARGIN = 1e-4
"""Of a limit. A clearing aims this far inside it, so that its last error does not pass it."""
BISECTIONS = 36
ENOUGH_FOR_KW = 1e4
"""A wider range, as from one huge bid, takes more of them."""


class Cleared(NamedTuple):
    """Prices, and the range of net imports that the grid would take at them."""

    prices_per_mwh: Matrix
    least_kw: Matrix
    most_kw: Matrix

    @classmethod
    def within_range(cls, terms: Terms, prices: Matrix) -> "Cleared":
        prices = prices.clip(terms.floor, terms.ceiling)
        least_kw = np.where(prices <= terms.floor, -np.inf, 0.0)
        return cls(prices, least_kw, np.where(prices >= terms.ceiling, np.inf, 0.0))

    def taken_kw(self, net_kw: Matrix) -> Matrix:
        return net_kw.clip(self.least_kw, self.most_kw)

    def mismatch_kw(self, net_kw: Matrix) -> float:
        return float(np.abs(net_kw - self.taken_kw(net_kw)).max())


def clear(terms: Terms, at_no_price_kw: Matrix, kw_per_price: Matrix) -> Cleared:
    """Where the grid meets a net demand of `at_no_price_kw - kw_per_price * price`."""
    cleared = Cleared.within_range(terms, at_no_price_kw / kw_per_price)
    if (connection := terms.connection) is None:
        return cleared
    top_kw, bottom_kw = connection.import_limit_kw, -connection.export_limit_kw
    top_kw, bottom_kw = (1 - MARGIN) * top_kw, (1 - MARGIN) * bottom_kw
    at_top, at_bottom = ((at_no_price_kw - kw) / kw_per_price for kw in (top_kw, bottom_kw))
    highest, lowest = terms.ceiling + connection.cap_per_mwh, terms.floor - connection.cap_per_mwh
    prices = cleared.prices_per_mwh.clip(at_top, at_bottom).clip(lowest, highest)
    least_kw = np.where(prices > terms.ceiling, top_kw, cleared.least_kw.clip(min=bottom_kw))
    most_kw = np.where(prices < terms.floor, bottom_kw, cleared.most_kw.clip(max=top_kw))
    least_kw[prices <= lowest], most_kw[prices >= highest] = -np.inf, np.inf
    if not connection.peak_per_kw:
        return Cleared(prices, least_kw, most_kw)
    peak_kw = _peak_kw(terms, connection, at_no_price_kw, kw_per_price)
    at_peak = (at_no_price_kw - peak_kw) / kw_per_price
    least_kw = np.where(at_peak > prices, peak_kw, least_kw.clip(max=peak_kw))
    return Cleared(np.maximum(prices, at_peak), least_kw, most_kw.clip(max=peak_kw))


def overloads(terms: Terms, prices: Matrix) -> NDArray[np.bool_]:
    """True where the price has met its cap, and so no longer holds a limit."""
    cap = terms.connection.cap_per_mwh if terms.connection else np.inf
    met: NDArray[np.bool_] = (prices == terms.ceiling + cap) | (prices == terms.floor - cap)
    return met


def _peak_kw(
    terms: Terms, connection: Connection, at_no_price_kw: Matrix, kw_per_price: Matrix
) -> Matrix:
    """Per scenario, the peak of each step's month."""
    peak_kw = np.empty(terms.shape)
    charge = connection.peak_per_kw * KW_PER_MW / terms.grid.step_hours
    for steps, so_far_kw in connection.peaks_so_far(terms.grid):
        slope, limit_kw = kw_per_price[:, steps], connection.import_limit_kw[steps]
        free_kw = at_no_price_kw[:, steps] - slope * terms.ceiling[:, steps]
        low_kw = np.full((len(free_kw), 1), so_far_kw)
        high_kw = np.maximum(free_kw.max(axis=1, keepdims=True), low_kw)
        range_kw = float((high_kw - low_kw).max())
        for _ in range(BISECTIONS + int(range_kw / ENOUGH_FOR_KW).bit_length() if range_kw else 0):
            kw = (low_kw + high_kw) / 2
            premiums = (free_kw - kw) / slope - connection.cap_per_mwh * (kw > limit_kw)
            rises = premiums.clip(min=0).sum(axis=1, keepdims=True) > charge
            low_kw, high_kw = np.where(rises, kw, low_kw), np.where(rises, high_kw, kw)
        peak_kw[:, steps] = low_kw
    return peak_kw
