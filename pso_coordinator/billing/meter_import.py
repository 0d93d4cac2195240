"""Turns a meter's own export into readings for the days that the coordinator bills."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from adapters.series.reader import read_file
from adapters.series.units import converted, is_energy
from pso_coordinator.billing.corrections import Correction
from pso_coordinator.billing.records import BillingRecords
from pso_coordinator.billing.trust import checked_readings
from tieline_core.errors import InputError, located
from tieline_core.market import LARGEST_KW
from tieline_core.series import Series, edges_of
from tieline_core.sources import Layout

_ROWS_THAT_SUGGEST_A_COUNTER = 3


class MeterFile(NamedTuple):
    kw: Series
    estimated: tuple[Series, ...]
    """The intervals that were filled in, or that the file marks as not measured."""


def read_meter_file(
    path: Path, layout: Layout, export_column: str | None, scale: float
) -> MeterFile:
    """The site's net purchase, from one column or from a column for each direction."""
    net, estimated = _read_kw(path, layout)
    if export_column:
        sold, also_estimated = _read_kw(path, layout.model_copy(update={"column": export_column}))
        if np.array_equal(net.values, sold.values) and net.values.any():
            raise InputError(
                "is the column of imports too; name that with --column", path, export_column
            )
        net, estimated = _less(net, sold), estimated + also_estimated
    if not (np.abs(net.values * scale) <= LARGEST_KW).all():
        raise InputError("has values that no tie can carry; check --unit and --scale", path)
    return MeterFile(replace(net, values=net.values * scale), estimated)


def corrections(
    store: BillingRecords, site: str, file: MeterFile, now: datetime, unmetered_kw: float
) -> Iterator[Correction]:
    """One correction for each billing day in which the file covers a whole step that has ended."""
    if not len(net_kw := file.kw):
        return
    first, last = (datetime.fromtimestamp(s, UTC) for s in (net_kw.starts[0], net_kw.ends[-1]))
    margin = timedelta(days=26)  # The longest day that a horizon can have, and any zone's offset.
    for key in store.billing_days():
        near = f"{first - margin:%Y-%m-%d}" <= key <= f"{last + timedelta(days=2):%Y-%m-%d}"
        if not (near and site in (day := store.billing_day(key)).sites):
            continue
        grid, edges = day.grid, edges_of(day.grid)
        kw, covered = net_kw.means(edges)
        usable = (covered == 1) & (edges[1:] <= now.timestamp())
        if usable.any():
            exact = np.isin(edges[:-1], net_kw.starts) & np.isin(edges[1:], net_kw.ends)
            for estimated in file.estimated:
                exact &= estimated.means(edges)[1] == 0
            energy_kwh = np.where(usable, kw * grid.step_hours, np.nan)
            stored = checked_readings(store, day, store.commitments(day), unmetered_kw)[site]
            yield Correction(site, grid, stored, energy_kwh, ~exact)


def contradiction(found: list[Correction]) -> str | None:
    """Describe the error if the site's own readings show that the file was read wrongly.

    Readings that have failed a check show nothing.
    """
    pairs = np.hstack([[each.stored.sound_kwh, each.energy_kwh] for each in found])
    stored, given = pairs[:, np.isfinite(pairs).all(axis=0)]
    if stored.any() and not given.any():
        return "is zero where the site's own readings are not; check --column"
    if np.abs(given + stored).sum() < np.abs(given - stored).sum() / 4:
        return "has the opposite sign to the site's own readings; try --scale=-1"
    sizes = np.abs(given).sum(), np.abs(stored).sum()
    if min(sizes) > 0 and max(sizes) > 3 * min(sizes):
        times = sizes[0] / sizes[1]
        return f"gives {times:.3g} times the site's own readings; check --unit and --scale"
    return None


def beside_measured(correction: Correction, net_kw: Series) -> Correction:
    """Keep the steps that the site has measured, wherever the file can only estimate them.

    What an interval within the day has left is shared out over its other steps.
    """
    edges, energy_kwh = edges_of(correction.grid), correction.energy_kwh.copy()
    measured_kwh = correction.stored.measured_kwh
    kept = correction.spread & np.isfinite(measured_kwh)
    within = np.isin(net_kw.starts, edges) & np.isin(net_kw.ends, edges)
    for start, end in zip(net_kw.starts[within], net_kw.ends[within], strict=True):
        steps = (start <= edges[:-1]) & (edges[1:] <= end)
        if (others := steps & ~kept).any():
            energy_kwh[others] += (energy_kwh - measured_kwh)[steps & kept].sum() / others.sum()
    return replace(correction, energy_kwh=np.where(kept, np.nan, energy_kwh))


def _less(bought: Series, sold: Series) -> Series:
    """The two columns may have other intervals, where only one bridges an odd reading."""
    edges = np.unique(np.concatenate([bought.starts, bought.ends, sold.starts, sold.ends]))
    (bought_kw, has_bought), (sold_kw, has_sold) = bought.means(edges), sold.means(edges)
    both = (has_bought == 1) & (has_sold == 1)
    return Series(
        edges[:-1][both], edges[1:][both], (bought_kw - np.abs(sold_kw))[both], bought.unit
    )


def _read_kw(path: Path, layout: Layout) -> MeterFile:
    parsed = read_file(path, layout)
    series = replace(parsed.series, unit=parsed.unit)
    with located(path, parsed.column):
        if series.unit is None:
            raise InputError("gives no unit; add --unit kWh or --unit kW")
        if layout.cumulative and not is_energy(series.unit):
            raise InputError(f"is in {series.unit}, but a counter counts energy; add --unit kWh")
        rises = np.diff(series.values)
        rising = len(series) >= _ROWS_THAT_SUGGEST_A_COUNTER and rises.min() >= 0 and rises.any()
        may_count = parsed.looks_cumulative or (is_energy(series.unit) and rising)
        if layout.cumulative is None and may_count:
            raise InputError("only rises; add --cumulative for a counter, or else --no-cumulative")
        return MeterFile(converted(series, "power"), (parsed.estimated,))
