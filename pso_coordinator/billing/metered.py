"""The settlement rule that bills the meters, and shares out what the members supply to each other.

In each step, let B be the members' imports, S their exports, and M = min(B, S) the shared energy.

- An importer pays the price plus the fee for the part M / B of its energy. An exporter gets the
  price less the fee for the part M / S. The rest is billed at the grid's prices.
- The price is the step's mean balancing price, or the midpoint of the grid's prices if there was
  none. It is kept between `sell + fee` and `buy - fee`, and `congestion` bills the excess.
- In a step whose selling price is above its buying price, the terms have no spread. So there is no
  fee and no gain, and each site pays the grid's true prices.
- The fee is charged on shared energy only, whatever `fee_on` says, and is at most half the spread.
  Otherwise a member could pay more than the grid would charge for the same readings.
- Each bill is rounded to the nearest cent by itself, so rounding cannot lift it above the grid's
  bill either. The operator's income takes the odd cents, and so it can be slightly negative on a
  day with almost no fees.
"""

from collections.abc import Mapping

import numpy as np

from pso_coordinator.billing.congestion import with_congestion
from pso_coordinator.billing.settlement import (
    Bill,
    BillingDay,
    Commitments,
    Metered,
    Settlement,
    any_in_doubt,
    billed_kwh,
    matched,
    remarks,
)
from tieline_core.arrays import Vector
from tieline_core.market import KW_PER_MW, Terms


def settle_metered(
    day: BillingDay, commitments: Commitments, metered: Mapping[str, Metered]
) -> Settlement:
    """An agreed trade binds nobody here. It only stands in for a reading that has not arrived."""
    kwh = billed_kwh(day, commitments, metered)
    flows = np.array([kwh[site] for site in day.sites]).reshape(-1, day.grid.steps) / KW_PER_MW
    bought, sold = matched(flows)

    fee, buyers_gain, sellers_gain = _rates(day.terms, commitments.balancing_price_per_mwh)
    savings, fees = bought @ buyers_gain + sold @ sellers_gain, (bought + sold) @ fee
    in_doubt = any_in_doubt(metered) & ~day.unshared
    bills = {}
    for site, mwh, saving, fee_paid in zip(day.sites, flows, savings, fees, strict=True):
        grid_only = day.grid_bill(mwh).sum()
        total_cents, fee_cents = round(100 * (grid_only - saving)), round(100 * fee_paid)
        waits = bool(mwh[in_doubt].any()) or metered[site].awaits_others
        awarded_kwh = np.sum(commitments.trade_kw.get(site, 0.0)) * day.grid.step_hours
        bills[site] = Bill(
            provisional=waits or metered[site].is_in_doubt,
            awarded_kwh=round(float(awarded_kwh), 3),
            metered_kwh=round(float(kwh[site].sum()), 3),
            energy_cents=total_cents - fee_cents,
            fee_cents=fee_cents,
            deviation_cents=0,
            grid_only_cents=round(100 * grid_only),
            note="; ".join(remarks(day, metered[site], waits=waits)),
        )
    grid_cents = round(100 * day.joint_grid_bill(flows))
    income_cents = sum(bill.total_cents for bill in bills.values()) - grid_cents
    settlement = Settlement(bills, grid_cents, income_cents)
    if day.terms.connection is None or commitments.balancing_price_per_mwh is None:
        return settlement
    excess = _excess(day.terms, commitments.balancing_price_per_mwh)
    return with_congestion(settlement, day, excess, kwh, metered, only_if_full=True)


def _rates(terms: Terms, balancing_per_mwh: Vector | None) -> tuple[Vector, Vector, Vector]:
    """Per shared MWh: the fee, and what a buyer and a seller gain over the grid's prices.

    The price divides what the two fees leave of the spread, so neither gain can be negative.
    """
    spread = terms.buy_per_mwh - terms.sell_per_mwh
    fee = np.minimum(terms.fee_per_mwh, spread / 2)
    margin = spread - 2 * fee
    price = np.nan if balancing_per_mwh is None else balancing_per_mwh
    sellers_gain = np.where(
        np.isnan(price), margin / 2, np.clip(price - fee - terms.sell_per_mwh, 0, margin)
    )
    return fee, margin - sellers_gain, sellers_gain


def _excess(terms: Terms, balancing_per_mwh: Vector) -> Vector:
    """How far each price lies above its range, or below it. A step with no price has none."""
    _, floor, ceiling = np.transpose([terms.balancing_range(s) for s in range(terms.grid.steps)])
    excess: Vector = balancing_per_mwh - balancing_per_mwh.clip(floor, ceiling)
    return np.nan_to_num(excess)
