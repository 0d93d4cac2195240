"""The charge on a calendar month's highest step mean of net import.

- The net import of a step is what the connection's meter read, or else the sum of the ties.
  The ties also count on a day whose readings contradict that meter.
- The charge is on the part of the peak above `peak_before_kw`. The sites share it by their imports
  in the peak step. It is billed on the month's last billing day, by the terms of that day.
- Alone, a site would pay for its own peak. That amount, scaled by the fraction of the members' peak
  that is billed, is added to what the grid would have charged the site.
"""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from pso_coordinator.billing.month import Month
from pso_coordinator.billing.records import BillingRecords
from pso_coordinator.billing.settlement import (
    Bill,
    BillingDay,
    Settlement,
    any_in_doubt,
    billed_kwh,
    to_cents,
)
from pso_coordinator.billing.trust import believed_connection_kwh, checked_readings
from tieline_core.arrays import Matrix, Vector

_WAITS = "the peak charge waits for the month's meter readings"


class Peak(NamedTuple):
    """A step's mean net import. It is negative if the members exported in every step."""

    kw: float
    start: datetime


def month_peak(records: BillingRecords, at: datetime, timezone: str) -> Peak | None:
    """The highest step so far in the local month that holds `at`, or `None` if it has no step.

    A step counts once the connection's meter, or the readings of all billed sites, cover it.
    """
    highest = records.highest_import(Month.at(at, timezone))
    return Peak(*highest) if highest else None


def peak_shares(
    tie_kw: Matrix, per_kw: float, before_kw: float, net_kw: Vector | None = None
) -> Vector:
    """What each site pays of one month's charge. `tie_kw` is `[site][step]`.

    `net_kw` is the net import, where a meter knows it better than the sum of the ties. If that
    meter shows a peak in which no site imports, the sites pay equal parts.
    """
    if not tie_kw.size:
        return np.zeros(len(tie_kw))
    net_kw = tie_kw.sum(axis=0) if net_kw is None else net_kw
    step = net_kw.argmax()
    imports_kw = tie_kw[:, step].clip(min=0)
    weights = imports_kw if imports_kw.any() else np.ones(len(tie_kw))
    shares: Vector = per_kw * max(net_kw[step] - before_kw, 0.0) * weights / weights.sum()
    return shares


def with_peak(
    settlement: Settlement, day: BillingDay, records: BillingRecords, unmetered_kw: float
) -> Settlement:
    """Add the month's charge if `day` bills it. A site that left during the month is billed too."""
    connection, month = day.terms.connection, day.peak_month
    if connection is None or month is None:
        return settlement
    flows = _read_month(records, month, unmetered_kw)
    if not flows.sites:
        return settlement
    per_kw, before_kw, peak = connection.peak_per_kw, connection.peak_before_kw, flows.peak
    shares = peak_shares(flows.tie_kw, per_kw, before_kw, flows.net_kw)
    charge_cents = round(100 * shares.sum())
    billed_fraction = 1 - before_kw / peak.kw if peak.kw > before_kw else 0.0
    alone = per_kw * billed_fraction * flows.tie_kw.max(axis=1).clip(min=0)

    bills, note = {}, _note(peak, before_kw, day.grid.timezone)
    lines = to_cents(shares, charge_cents).tolist()
    for site, line, own_charge in zip(flows.sites, lines, alone, strict=True):
        bill = settlement.bills.get(site, Bill())
        # An odd cent, or losses that only the connection's meter sees, can make the share larger.
        alone_cents = max(round(100 * own_charge), line)
        bill = replace(bill, peak_cents=line, grid_only_cents=bill.grid_only_cents + alone_cents)
        bills[site] = (bill.held_up(_WAITS) if flows.in_doubt else bill).noting(note)
    return replace(settlement, bills=bills, grid_cents=settlement.grid_cents + charge_cents)


@dataclass(frozen=True)
class _MonthsFlows:
    """The steps of a month's billing days. A site has no flow on a day that does not bill it."""

    sites: list[str]
    starts: list[datetime]
    tie_kw: Matrix
    net_kw: Vector
    in_doubt: bool

    @property
    def peak(self) -> Peak:
        step = int(self.net_kw.argmax())
        return Peak(float(self.net_kw[step]), self.starts[step])


def _read_month(records: BillingRecords, month: Month, unmetered_kw: float) -> _MonthsFlows:
    """As on the other lines of a bill, a commitment stands in for a reading that is missing."""
    days = [records.billing_day(key) for key in records.billing_days_in(month)]
    sites = list(dict.fromkeys(site for day in days for site in day.sites))
    starts, ties_kw, meter_kw, in_doubt = list[datetime](), [], [], False
    for day in days:
        grid, idle = day.grid, np.zeros(day.grid.steps)
        commitments = records.commitments(day)
        metered = checked_readings(records, day, commitments, unmetered_kw)
        kwh = billed_kwh(day, commitments, metered)
        starts += map(grid.start_of, range(grid.steps))
        rows = [kwh.get(site, idle) / grid.step_hours for site in sites]
        ties_kw.append(np.reshape(rows, (-1, grid.steps)))
        meter_kw.append(
            believed_connection_kwh(records, day, metered, unmetered_kw) / grid.step_hours
        )
        in_doubt |= any_in_doubt(metered)
    within = [step for step, start in enumerate(starts) if month.start <= start < month.end]
    tie_kw, read_kw = np.hstack(ties_kw)[:, within], np.hstack(meter_kw)[within]
    net_kw = np.where(np.isnan(read_kw), tie_kw.sum(axis=0), read_kw)
    return _MonthsFlows(sites, [starts[step] for step in within], tie_kw, net_kw, in_doubt)


def _note(peak: Peak, before_kw: float, timezone: str) -> str:
    if peak.kw <= 0:
        return "the month had no net import"
    start = peak.start.astimezone(ZoneInfo(timezone))
    note = f"the month's peak was {peak.kw:.1f} kW at {start:%Y-%m-%d %H:%M %Z}"
    return f"{note}, and the first {before_kw:.1f} kW are not billed" if before_kw else note
