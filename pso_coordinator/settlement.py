"""Who pays what for one day, from the awards and the metered energy. No I/O.

- A member pays scenario 0's price, with the fee, for its scenario 0 trade.
- Its metered deviation is priced, per step, at the change in the members' grid bill divided by
  their net deviation, or at the market price when that is zero.
- Where the trades do not match (the market stopped early, or a site refused its award), the grid
  takes the mismatch at a worse price than the market's. The members on that side share the cost,
  so the operator's income stays its fees.
- A site with no agreed trade pays the grid's prices. What the community saves by netting its flow
  against the others' goes to the operator.

Then bills, less the grid bill, equal the operator's income.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pso_coordinator.day import Day
from tieline_core.arrays import Vector
from tieline_core.market import KW_PER_MW, Terms

_NOTHING_MWH = 1e-9


@dataclass(frozen=True)
class Metered:
    """A site's net purchase per step, with NaN where no reading has come."""

    energy_kwh: Vector
    estimated_steps: int = 0

    @property
    def doubtful_steps(self) -> int:
        return int(np.isnan(self.energy_kwh).sum()) + self.estimated_steps


@dataclass(frozen=True)
class Bill:
    """In hundredths of the currency, and positive when the site pays."""

    provisional: bool
    awarded_kwh: float
    metered_kwh: float
    energy_cents: int
    fee_cents: int
    deviation_cents: int
    note: str

    @property
    def total_cents(self) -> int:
        return self.energy_cents + self.fee_cents + self.deviation_cents


@dataclass(frozen=True)
class Settlement:
    bills: dict[str, Bill]
    grid_cents: int
    income_cents: int

    @property
    def provisional(self) -> bool:
        return any(bill.provisional for bill in self.bills.values())


def settle(day: Day, metered: Mapping[str, Metered]) -> Settlement:
    """A missing reading counts as the awarded energy until it arrives."""
    terms, nothing = day.terms, np.zeros(day.terms.grid.steps)
    awarded = {
        site: seat.agreed_kw[0] * terms.grid.step_hours / KW_PER_MW
        for site, seat in day.seats.items()
        if seat.agreed_kw is not None
    }
    flows = {}
    for site in day.seats:
        mwh = metered[site].energy_kwh / KW_PER_MW
        flows[site] = np.where(np.isnan(mwh), awarded.get(site, nothing), mwh)

    price = terms.midpoint[0] if day.prices_per_mwh is None else day.prices_per_mwh[0]
    lines, fees = _member_lines(terms, price, awarded, flows)
    outsiders = [site for site in day.seats if site not in awarded]
    lines |= {site: (_grid_bill(terms, flows[site]).sum(), 0.0, 0.0) for site in outsiders}
    grid = _grid_bill(terms, sum(flows.values(), nothing)).sum()
    members_alone = _grid_bill(terms, sum((flows[site] for site in awarded), nothing)).sum()
    netting = members_alone + sum(lines[site][0] for site in outsiders) - grid

    grid_cents, income_cents = round(100 * grid), round(100 * (fees + netting))
    cents = _to_cents(np.array([lines[site] for site in day.seats]), grid_cents + income_cents)
    others_in_doubt = any(metered[site].doubtful_steps for site in awarded)
    bills = {}
    for site, (energy, fee, deviation) in zip(day.seats, cents, strict=True):
        waits = site in awarded and others_in_doubt
        bills[site] = Bill(
            provisional=waits or metered[site].doubtful_steps > 0,
            awarded_kwh=round(float(awarded.get(site, nothing).sum()) * KW_PER_MW, 3),
            metered_kwh=round(float(flows[site].sum()) * KW_PER_MW, 3),
            energy_cents=energy,
            fee_cents=fee,
            deviation_cents=deviation,
            note=_note(day, metered[site], member=site in awarded, waits=waits),
        )
    return Settlement(bills, grid_cents, income_cents)


def _grid_bill(terms: Terms, net_mwh: Vector) -> Vector:
    return np.where(net_mwh > 0, terms.buy_per_mwh, terms.sell_per_mwh) * net_mwh


def _member_lines(
    terms: Terms, price: Vector, awarded: Mapping[str, Vector], flows: Mapping[str, Vector]
) -> tuple[dict[str, tuple[float, float, float]], float]:
    """Each member's energy, fee and deviation, and the fees that the operator keeps."""
    nothing = np.zeros(terms.grid.steps)
    net = sum(awarded.values(), nothing)
    net_deviation = sum((flows[site] for site in awarded), nothing) - net
    change = _grid_bill(terms, net + net_deviation) - _grid_bill(terms, net)
    deviation_price = np.divide(
        change, net_deviation, out=price.copy(), where=np.abs(net_deviation) > _NOTHING_MWH
    )

    limit = np.where(net > 0, terms.ceiling[0], terms.floor[0])
    on_that_side = {site: np.maximum(mwh * np.sign(net), 0) for site, mwh in awarded.items()}
    volume = sum(on_that_side.values(), nothing)
    surcharge = np.divide((limit - price) * net, volume, out=nothing.copy(), where=volume > 0)
    lines = {
        site: (
            float(price @ mwh + surcharge @ on_that_side[site]),
            float(terms.fee[0] @ np.abs(mwh)),
            float(deviation_price @ (flows[site] - mwh)),
        )
        for site, mwh in awarded.items()
    }
    kw_per_mwh = KW_PER_MW / terms.grid.step_hours
    trades_kw = (np.broadcast_to(mwh * kw_per_mwh, terms.shape) for mwh in awarded.values())
    return lines, terms.operator_income(trades_kw).energy


def _to_cents(amounts: Vector, total_cents: int) -> list[list[int]]:
    """Round so that the sum is `total_cents`. Odd cents go to the amounts nearest to one."""
    exact = 100 * amounts.ravel()
    cents = np.rint(exact).astype(np.int64)
    odd = total_cents - int(cents.sum())
    if abs(odd) > np.count_nonzero(exact) / 2 + 2:
        raise ArithmeticError(f"the bills are {odd} cents from the grid bill and the income")
    claim = np.where(exact == 0, -np.inf, np.sign(odd) * (exact - cents))
    cents[np.argsort(-claim, kind="stable")[: abs(odd)]] += np.sign(odd)
    rounded: list[list[int]] = cents.reshape(-1, 3).tolist()
    return rounded


def _note(day: Day, metered: Metered, *, member: bool, waits: bool) -> str:
    notes = [] if member else ["no agreed trade, so billed at grid prices"]
    if metered.doubtful_steps:
        notes.append(f"{metered.doubtful_steps} meter reading(s) missing or estimated")
    elif waits:
        notes.append("waits for another member's meter readings")
    if day.fallback:
        notes.append(f"on fallback prices ({day.fallback})")
    return "; ".join(notes)
