"""The checks that a day's readings must pass before its bills are final.

A site checks its own meter. These checks need what only the control room knows, and they also cover
a site whose release checks nothing. Readings that the operator has confirmed are not checked.

- A site's readings must not follow its agreed trade with the opposite sign, or on another scale.
- The members' readings must add up to the connection's meter, where there is one.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pso_coordinator.billing.records import BillingRecords
from pso_coordinator.billing.settlement import BillingDay, Commitments, Metered, any_in_doubt
from tieline_core.arrays import Vector

FOLLOWS = 0.9
"""The cosine between readings and trade, above which one is a multiple of the other."""
SMALLEST_MIRROR = 0.2
"""Of the trade. A smaller flow the other way may be a site that has changed its plan."""
OTHER_SCALE = 50.0
SMALLEST_TRADE_KW = 5.0
"""A smaller mean trade is within the error of a forecast, and so it proves nothing."""
LOSSES = 0.05
"""Of the energy through the ties. It covers the cables, a transformer and the meters' errors."""
METER_NOISE_KW = 1.0


def checked_readings(
    records: BillingRecords, day: BillingDay, commitments: Commitments, unmetered_kw: float
) -> dict[str, Metered]:
    """Each site's readings, with the reason for any check that they fail."""
    metered = {site: records.metered(site, day.grid) for site in day.sites}
    for site, trade_kw in commitments.trade_kw.items():
        if fault := _against_trade(metered[site], trade_kw, day.grid.step_hours):
            metered[site] = metered[site].failing(fault)
    connection_kwh = records.connection_kwh(day.grid, also_doubtful=True)
    if np.isnan(connection_kwh).all():
        return metered
    if any_in_doubt(metered):
        return {site: replace(each, awaits_others=True) for site, each in metered.items()}
    confirmed = np.all([np.isnan(each.unconfirmed_kwh) for each in metered.values()], axis=0)
    if kwh := _apart_kwh(day, metered, np.where(confirmed, np.nan, connection_kwh), unmetered_kw):
        fault = f"the members' readings differ from the connection's meter by {kwh:,.0f} kWh"
        return {site: each.failing(fault) for site, each in metered.items()}
    return metered


def believed_connection_kwh(
    records: BillingRecords, day: BillingDay, metered: Mapping[str, Metered], unmetered_kw: float
) -> Vector:
    """What the connection's meter read. It is all NaN on a day whose readings contradict it."""
    connection_kwh = records.connection_kwh(day.grid)
    if _apart_kwh(day, metered, connection_kwh, unmetered_kw):
        return np.full_like(connection_kwh, np.nan)
    return connection_kwh


def _against_trade(metered: Metered, trade_kw: Vector, step_hours: float) -> str | None:
    steps = np.isfinite(metered.unconfirmed_kwh)
    if np.isfinite(metered.energy_kwh).mean() < 0.5 or not steps.any():
        return None
    read_kw, agreed_kw = metered.energy_kwh[steps] / step_hours, trade_kw[steps]
    if np.abs(agreed_kw).mean() < SMALLEST_TRADE_KW:
        return None
    times = np.linalg.norm(read_kw) / np.linalg.norm(agreed_kw)
    if not 1 / OTHER_SCALE < times < OTHER_SCALE:
        return f"the readings are {times:.2g} times the agreed trade, so their scale may be wrong"
    cosine = read_kw @ agreed_kw / (times * agreed_kw @ agreed_kw)
    if cosine < -FOLLOWS and times > SMALLEST_MIRROR:
        return "the readings mirror the agreed trade, so the tie meter may be reversed"
    return None


def _apart_kwh(
    day: BillingDay, metered: Mapping[str, Metered], connection_kwh: Vector, unmetered_kw: float
) -> float:
    """The sum of each step's difference from the ties, or 0 if losses and small loads explain it.

    Interpolated steps are right only in their total, which an outage over midnight hides.
    """
    ties_kwh = np.reshape([each.energy_kwh for each in metered.values()], (-1, day.grid.steps))
    differences_kwh = connection_kwh - ties_kwh.sum(axis=0)
    spread = np.zeros(day.grid.steps, bool)
    spread[[step for each in metered.values() for step in each.interpolated_steps]] = True
    steps = np.isfinite(differences_kwh) & ~spread
    apart_kwh = float(np.abs(differences_kwh[steps]).sum())
    if not (spread[0] or spread[-1] or np.isnan(differences_kwh[spread]).any()):
        apart_kwh += abs(differences_kwh[spread].sum())
        steps |= spread
    small_loads_kwh = (unmetered_kw + METER_NOISE_KW) * day.grid.step_hours * steps.sum()
    allowed_kwh = LOSSES * np.abs(ties_kwh[:, steps]).sum() + small_loads_kwh
    return apart_kwh if apart_kwh > allowed_kwh else 0.0
