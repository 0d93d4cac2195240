"""The settlement rule that bills the awarded trade, and the deviation from it.

- A site pays the market price and the fee for the trade that it agreed.
- The deviation of its meter from that trade has one price per step. That price is the change in
  the trading sites' grid bill, divided by their net deviation. If the net deviation is zero, it is
  the market price.
- The trades may not add up to zero, because the market stopped early or a site refused its award.
  The grid then takes the mismatch at a worse price than the market's. The sites on that side of
  the market share this cost, so that the operator's income is still its fees.
- A site with no agreed trade pays the grid's prices. If its flow cancels part of the other sites'
  flow, the operator keeps what this saves.
- Where the shared connection moves the market price out of its range, all this holds for the price
  kept within that range. `congestion` bills the excess, on the metered flows of all sites.
- In a step whose selling price is above its buying price, no trade counts. Each site pays the
  grid's true prices for its own flow, on the energy line.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from pso_coordinator.billing.congestion import with_congestion
from pso_coordinator.billing.settlement import (
    Bill,
    BillingDay,
    Commitments,
    Metered,
    Settlement,
    billed_kwh,
    remarks,
    to_cents,
)
from tieline_core.arrays import Vector
from tieline_core.market import KW_PER_MW

_NEGLIGIBLE_MWH = 1e-9


def settle_awarded(
    day: BillingDay, commitments: Commitments, metered: Mapping[str, Metered]
) -> Settlement:
    zero = np.zeros(day.grid.steps)
    awarded = {
        site: kw * day.grid.step_hours / KW_PER_MW for site, kw in commitments.trade_kw.items()
    }
    kwh = billed_kwh(day, commitments, metered)
    flows = {site: each / KW_PER_MW for site, each in kwh.items()}
    price = commitments.price_per_mwh
    if day.terms.connection:
        price = price.clip(day.terms.floor[0], day.terms.ceiling[0])

    lines, fees = _trader_lines(day, price, awarded, flows)
    # The traders' lines are rounded apart from the rest, which they do not wait for.
    traders_cents = round(100 * _grid_bill_of(day, (flows[site] for site in awarded)))
    rounded = to_cents(np.reshape([*lines.values()], (-1, 3)), traders_cents + round(100 * fees))
    grid_only_cents = {site: round(100 * day.grid_bill(mwh).sum()) for site, mwh in flows.items()}
    cents = {site: [grid_only_cents[site], 0, 0] for site in day.sites}
    cents |= dict(zip(lines, rounded.tolist(), strict=True))
    grid_cents = round(100 * _grid_bill_of(day, flows.values()))
    income_cents = sum(map(sum, cents.values())) - grid_cents

    a_trader_is_in_doubt = any(metered[site].is_in_doubt for site in awarded)
    bills = {}
    for site, (energy, fee, deviation) in cents.items():
        waits = (site in awarded and a_trader_is_in_doubt) or metered[site].awaits_others
        bills[site] = Bill(
            provisional=waits or metered[site].is_in_doubt,
            awarded_kwh=round(float(awarded.get(site, zero).sum()) * KW_PER_MW, 3),
            metered_kwh=round(float(flows[site].sum()) * KW_PER_MW, 3),
            energy_cents=energy,
            fee_cents=fee,
            deviation_cents=deviation,
            grid_only_cents=grid_only_cents[site],
            note=_note(day, metered[site], trades=site in awarded, waits=waits),
        )
    settlement = Settlement(bills, grid_cents, income_cents)
    return with_congestion(settlement, day, commitments.price_per_mwh - price, kwh, metered)


def _grid_bill_of(day: BillingDay, flows_mwh: Iterable[Vector]) -> float:
    return day.joint_grid_bill(np.reshape(list(flows_mwh), (-1, day.grid.steps)))


def _trader_lines(
    day: BillingDay, price: Vector, awarded: Mapping[str, Vector], flows: Mapping[str, Vector]
) -> tuple[dict[str, tuple[float, float, float]], float]:
    """What each trading site pays for energy, fee and deviation, and the operator's fees.

    `awarded` and `flows` are in MWh per step.
    """
    terms, zero = day.terms, np.zeros(day.grid.steps)
    apart = dict.fromkeys(awarded, 0.0)
    if (unshared := day.unshared).any():
        apart = {site: float(day.grid_bill(flows[site]) @ unshared) for site in awarded}
        flows = {site: flows[site] * ~unshared for site in awarded}
        awarded = {site: mwh * ~unshared for site, mwh in awarded.items()}

    net = sum(awarded.values(), zero)
    net_deviation = sum((flows[site] for site in awarded), zero) - net
    change = day.grid_bill(net + net_deviation) - day.grid_bill(net)
    deviation_price = np.divide(
        change, net_deviation, out=price.copy(), where=np.abs(net_deviation) > _NEGLIGIBLE_MWH
    )

    limit = np.where(net > 0, terms.ceiling[0], terms.floor[0])
    on_that_side = {site: np.maximum(mwh * np.sign(net), 0) for site, mwh in awarded.items()}
    volume = sum(on_that_side.values(), zero)
    surcharge = np.divide((limit - price) * net, volume, out=zero.copy(), where=volume > 0)
    lines = {
        site: (
            float(price @ mwh + surcharge @ on_that_side[site]) + apart[site],
            float(terms.fee[0] @ np.abs(mwh)),
            float(deviation_price @ (flows[site] - mwh)),
        )
        for site, mwh in awarded.items()
    }
    kw_per_mwh = KW_PER_MW / day.grid.step_hours
    trades_kw = (np.broadcast_to(mwh * kw_per_mwh, terms.shape) for mwh in awarded.values())
    return lines, terms.operator_income(trades_kw).energy


def _note(day: BillingDay, metered: Metered, *, trades: bool, waits: bool) -> str:
    notes = [] if trades else ["no agreed trade, so billed at grid prices"]
    return "; ".join(notes + remarks(day, metered, waits=waits))
