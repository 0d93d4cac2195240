"""What every settlement rule takes and gives.

A rule is given a billing day, the commitments for each of its steps, and the meter readings. It
does not know which market made the commitments, or what horizon that market covered.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pso_coordinator.billing.month import Month
from tieline_core.arrays import Matrix, Vector
from tieline_core.market import SettlementName, Terms
from tieline_core.metering import DOUBTS
from tieline_core.timegrid import TimeGrid

WAITS = "waits for another member's meter readings"
LONGEST_NOTE = 500
"""What a statement can carry."""


@dataclass(frozen=True)
class BillingDay:
    """The period of one statement, with the grid's prices and the sites that are billed."""

    terms: Terms
    sites: tuple[str, ...]
    fallback: str | None = None
    """The prices that were used instead of the grid's own, if those were published too late."""
    settlement: SettlementName = "awarded"
    """The rule by which the day is billed."""

    @property
    def grid(self) -> TimeGrid:
        return self.terms.grid

    @property
    def key(self) -> str:
        """The day's key in the database. Statements and reports call it `market`."""
        return self.grid.label

    @property
    def unshared(self) -> NDArray[np.bool_]:
        """The steps in which the grid pays more than it charges, so that sharing would lose."""
        return self.terms.true_sell_per_mwh > self.terms.buy_per_mwh

    @property
    def peak_month(self) -> Month | None:
        """The month whose peak this day bills. It is the day with the month's last step."""
        if not (self.terms.connection and self.terms.connection.peak_per_kw):
            return None
        month = Month.at(self.grid.start, self.grid.timezone)
        return month if month.end <= self.grid.end else None

    def grid_bill(self, net_mwh: Vector) -> Vector:
        """What the main grid charges in each step for a net purchase."""
        terms = self.terms
        return np.where(net_mwh > 0, terms.buy_per_mwh, terms.true_sell_per_mwh) * net_mwh

    def joint_grid_bill(self, flows_mwh: Matrix) -> float:
        """What the main grid charges for the day. It nets the sites' flows where they share."""
        bill = self.grid_bill(flows_mwh.sum(axis=0))
        if self.terms.feed_in_per_mwh is not None:
            bill = np.where(self.unshared, self.grid_bill(flows_mwh).sum(axis=0), bill)
        return float(bill.sum())


@dataclass(frozen=True)
class Commitments:
    """What was agreed for each step of a billing day."""

    run: int
    """The run of the market that the statements refer to."""
    price_per_mwh: Vector
    trade_kw: Mapping[str, Vector]
    """Each site's agreed purchase. A site that agreed to no trade is not listed."""
    balancing_price_per_mwh: Vector | None = None
    """The mean balancing price of each step. It is NaN for a step that had none."""


@dataclass(frozen=True)
class Metered:
    """A site's net purchase in each step. It is NaN where no reading has arrived."""

    energy_kwh: Vector
    estimated_steps: tuple[int, ...] = ()
    interpolated_steps: tuple[int, ...] = ()
    failed_steps: tuple[int, ...] = ()
    """The steps whose reading has failed a check."""
    confirmed_steps: tuple[int, ...] = ()
    """The steps whose reading the operator has imported or accepted."""
    faults: tuple[str, ...] = ()
    """In words, each check that the readings have failed."""
    awaits_others: bool = False
    """The check against the connection's meter cannot be made until all readings are sound."""

    @property
    def doubtful_steps(self) -> int:
        """The number of steps whose reading is missing or estimated."""
        return int(np.isnan(self.energy_kwh).sum()) + len(self.estimated_steps)

    @property
    def is_in_doubt(self) -> bool:
        return bool(self.faults) or self.doubtful_steps > 0

    @property
    def doubts(self) -> list[str]:
        steps = self.doubtful_steps
        return [*[f"{steps} meter reading(s) missing or estimated"] * bool(steps), *self.faults]

    @property
    def unconfirmed_kwh(self) -> Vector:
        return self.without(self.confirmed_steps)

    @property
    def sound_kwh(self) -> Vector:
        return self.without(self.estimated_steps + self.failed_steps)

    @property
    def measured_kwh(self) -> Vector:
        return self.without(self.estimated_steps + self.failed_steps + self.interpolated_steps)

    def without(self, steps: tuple[int, ...]) -> Vector:
        energy_kwh = self.energy_kwh.copy()
        energy_kwh[list(steps)] = np.nan
        return energy_kwh

    def failing(self, fault: str) -> "Metered":
        """The readings after they have failed a check of the whole day."""
        steps = tuple(np.flatnonzero(np.isfinite(self.unconfirmed_kwh)).tolist())
        return replace(self, faults=(*self.faults, fault), failed_steps=steps)


@dataclass(frozen=True)
class Bill:
    """Money is in hundredths of the currency, and is positive when the site pays."""

    provisional: bool = False
    awarded_kwh: float = 0.0
    metered_kwh: float = 0.0
    energy_cents: int = 0
    fee_cents: int = 0
    deviation_cents: int = 0
    congestion_cents: int = 0
    peak_cents: int = 0
    grid_only_cents: int = 0
    """What the grid would have charged the site for the same readings."""
    note: str = ""

    @property
    def total_cents(self) -> int:
        for_energy = self.energy_cents + self.fee_cents + self.deviation_cents
        return for_energy + self.congestion_cents + self.peak_cents

    @property
    def saving_cents(self) -> int:
        return self.grid_only_cents - self.total_cents

    def __post_init__(self) -> None:
        object.__setattr__(self, "note", self.note[:LONGEST_NOTE])

    def noting(self, remark: str) -> "Bill":
        return replace(self, note=f"{self.note}; {remark}" if self.note else remark)

    def held_up(self, reason: str) -> "Bill":
        """The bill as a provisional one. If it is that already, its note has a reason."""
        return self if self.provisional else replace(self.noting(reason), provisional=True)


@dataclass(frozen=True)
class Settlement:
    """The sum of the bills equals the grid's bill plus the operator's income."""

    bills: dict[str, Bill]
    grid_cents: int
    income_cents: int
    held_for: str | None = None
    """What the operator must put right before the bills can be final."""

    @property
    def provisional(self) -> bool:
        return any(bill.provisional for bill in self.bills.values())


SettlementRule = Callable[[BillingDay, Commitments, Mapping[str, Metered]], Settlement]


def billed_kwh(
    day: BillingDay, commitments: Commitments, metered: Mapping[str, Metered]
) -> dict[str, Vector]:
    """Each site's energy per step. The commitment is used for a reading that has not arrived."""
    billed = {}
    for site in day.sites:
        agreed_kwh = commitments.trade_kw.get(site, 0.0) * day.grid.step_hours
        read_kwh = metered[site].energy_kwh
        billed[site] = np.where(np.isnan(read_kwh), agreed_kwh, read_kwh)
    return billed


def matched(flows: Matrix) -> tuple[Matrix, Matrix]:
    """The parts of the sites' positive and negative flows that meet each other, both as positive.

    In each step the smaller of the two sums is matched, and each side divides it by volume.
    """
    taking, giving = np.maximum(flows, 0), np.maximum(-flows, 0)
    volume = np.minimum(taking.sum(axis=0), giving.sum(axis=0))
    return _in_proportion(volume, taking), _in_proportion(volume, giving)


def _in_proportion(volume: Vector, flows: Matrix) -> Matrix:
    total = flows.sum(axis=0)
    parts: Matrix = flows * np.divide(volume, total, out=np.zeros_like(total), where=total > 0)
    return parts


def any_in_doubt(metered: Mapping[str, Metered]) -> bool:
    """A site's later readings may fail a check of its whole day, so doubt is never of one step."""
    return any(each.is_in_doubt for each in metered.values())


def doubt_in_words(doubt: str) -> str:
    """A member's own words never reach a statement or an alarm."""
    return DOUBTS.get(doubt, "the tie meter failed a check at the site")


def remarks(day: BillingDay, metered: Metered, *, waits: bool) -> list[str]:
    """What a statement's note says about the readings and prices that it rests on."""
    notes = metered.doubts or [WAITS] * waits
    if steps := len(metered.interpolated_steps):
        notes.append(f"{steps} step(s) interpolated between two readings")
    if metered.confirmed_steps:
        notes.append(f"{len(metered.confirmed_steps)} reading(s) confirmed by the operator")
    if day.fallback:
        notes.append(f"on fallback prices ({day.fallback})")
    return notes


def to_cents(amounts: Vector | Matrix, total_cents: int) -> NDArray[np.int64]:
    """Round the amounts to cents so that their sum is exactly `total_cents`.

    Cents that are left over go to the amounts that were nearest to being rounded the other way.
    """
    exact = 100 * amounts.ravel()
    cents = np.rint(exact).astype(np.int64)
    odd = total_cents - int(cents.sum())
    if abs(odd) > np.count_nonzero(exact) / 2 + 2:
        raise ArithmeticError(f"the bills are {odd} cents from the grid bill and the income")
    claim = np.where(exact == 0, -np.inf, np.sign(odd) * (exact - cents))
    cents[np.argsort(-claim, kind="stable")[: abs(odd)]] += np.sign(odd)
    return cents.reshape(amounts.shape)
