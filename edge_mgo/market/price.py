"""The price of the running step, as the owner is told it."""

from typing import Literal

from edge_mgo.market.layers import Layers
from tieline_core.settings import Table
from tieline_core.timekeeping import Now


class Price(Table):
    source: Literal["balancing", "award", "grid"]
    currency: str
    buy_per_mwh: float
    sell_per_mwh: float
    """Both are the site's own, with the fee."""
    grid_buy_per_mwh: float
    grid_sell_per_mwh: float


def price_now(layers: Layers, now: Now) -> Price | None:
    if not layers.knows_prices or (schedule := layers.followed(now.wall)) is None:
        return None
    terms, step = schedule.plan.terms, schedule.plan.grid.index_at(now.wall)
    buy, sell = float(terms.buy_per_mwh[step]), float(terms.true_sell_per_mwh[step])

    def priced(source: Literal["balancing", "award", "grid"], buys: float, sells: float) -> Price:
        return Price(
            source=source,
            currency=terms.currency,
            buy_per_mwh=buys,
            sell_per_mwh=sells,
            grid_buy_per_mwh=buy,
            grid_sell_per_mwh=sell,
        )

    pricing, day = layers.pricing(now), layers.schedules.calendar.day_at(now.wall)
    if pricing and (price := pricing.price_per_mwh) is not None:
        return priced("balancing", price + pricing.fee_per_mwh, price - pricing.fee_per_mwh)
    award = layers.schedules.award_for(day)
    if award and award.settlement == "awarded" and award.prices_per_mwh is not None:
        place = 0, day.index_at(now.wall)
        price, fee = float(award.prices_per_mwh[place]), float(award.terms.fee[place])
        return priced("award", price + fee, price - fee)
    return priced("grid", buy, sell)
