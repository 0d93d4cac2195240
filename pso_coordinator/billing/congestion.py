"""The congestion line: what members pay each other for room on the shared connection.

A limit or the peak can move a step's price out of the range between the floor and the ceiling.
Energy is billed at the price kept within that range, and this line bills the excess, up to the cap.

- An excess above the ceiling goes with the import limit, and one below the floor with the export
  limit. A side with no limit has no congestion.
- Each site holds its share of the limit. The sites beyond their share pay the excess to those under
  theirs. The volume is the smaller of the two sums, and each side divides it in proportion. So the
  lines add up to zero, and are continuous in the readings.
- A peak charge acts as a limit on imports. The import that is shared out is then the step's net
  import, or the import limit if that is smaller.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pso_coordinator.billing.settlement import (
    WAITS,
    BillingDay,
    Metered,
    Settlement,
    any_in_doubt,
    matched,
    to_cents,
)
from tieline_core.arrays import Matrix, Vector
from tieline_core.connection import KW_PER_MW, NO_LIMIT_KW, Connection

_NEGLIGIBLE_PER_MWH = 1e-6
FREE_BELOW, FULL_ABOVE = 0.7, 0.9
"""Of a limit. Between them, the part of a balancing price's excess that is billed rises evenly."""
SMALLEST_KW = 50.0
"""A smaller limit, such as a ban on exports, has the same leeway in kW as this one."""


def with_congestion(
    settlement: Settlement,
    day: BillingDay,
    excess_per_mwh: Vector,
    billed_kwh: Mapping[str, Vector],
    metered: Mapping[str, Metered],
    *,
    only_if_full: bool = False,
) -> Settlement:
    """`excess_per_mwh` is positive above the ceiling, and negative below the floor.

    On a day with congestion, a reading that is in doubt can change every bill, even an idle site's.
    """
    connection = day.terms.connection
    if connection is None or not day.sites:
        return settlement
    excess_per_mwh = excess_per_mwh.clip(-connection.cap_per_mwh, connection.cap_per_mwh)
    tie_kw = np.array([billed_kwh[site] for site in day.sites]) / day.grid.step_hours
    limit_kw = _limit_kw(connection, excess_per_mwh, tie_kw.sum(axis=0))
    congested = (np.abs(excess_per_mwh) > _NEGLIGIBLE_PER_MWH) & (limit_kw < NO_LIMIT_KW)
    beyond_kw = np.sign(excess_per_mwh) * tie_kw - _shares_of(limit_kw, connection, day.sites)
    taken_kw, given_kw = matched(beyond_kw[:, congested])
    per_kw = np.abs(excess_per_mwh[congested]) * day.grid.step_hours / KW_PER_MW
    if only_if_full:
        per_kw *= _fullness(connection, excess_per_mwh, tie_kw.sum(axis=0))[congested]
    cents = to_cents((taken_kw - given_kw) @ per_kw, 0).tolist()

    waits = bool(congested.any()) and any_in_doubt(metered)
    bills = {}
    for site, line in zip(day.sites, cents, strict=True):
        bill = replace(settlement.bills[site], congestion_cents=line)
        bills[site] = bill.held_up(WAITS) if waits else bill
    return replace(settlement, bills=bills)


def _fullness(connection: Connection, excess_per_mwh: Vector, net_kw: Vector) -> Vector:
    """How far the meters show that the connection was full, from 0 to 1 for each step.

    A curve binds nobody, so a false one could otherwise earn the excess on an empty connection.
    """
    import_kw = connection.import_limit_kw
    if connection.peak_per_kw:
        import_kw = np.minimum(import_kw, max(connection.peak_so_far_kw, 0.0))
    limit_kw = np.where(excess_per_mwh > 0, import_kw, connection.export_limit_kw)
    used = 1 + (np.sign(excess_per_mwh) * net_kw - limit_kw) / np.maximum(limit_kw, SMALLEST_KW)
    return np.interp(used, [FREE_BELOW, FULL_ABOVE], [0.0, 1.0])


def _limit_kw(connection: Connection, excess_per_mwh: Vector, net_kw: Vector) -> Vector:
    """Per step, the flow that is shared out on the side to which the price points."""
    import_kw = connection.import_limit_kw
    if connection.peak_per_kw:
        import_kw = np.minimum(import_kw, net_kw.clip(min=0))
    return np.where(excess_per_mwh > 0, import_kw, connection.export_limit_kw)


def _shares_of(limit_kw: Vector, connection: Connection, sites: tuple[str, ...]) -> Matrix:
    shares = connection.shares or dict.fromkeys(sites, 1 / len(sites))
    return np.outer([shares.get(site, 0.0) for site in sites], limit_kw)
