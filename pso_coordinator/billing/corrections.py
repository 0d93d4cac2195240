"""The operator's corrections to a site's readings. What they store is checked no further."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pso_coordinator.billing.records import BillingRecords
from pso_coordinator.billing.settlement import Metered, billed_kwh
from pso_coordinator.billing.trust import checked_readings
from tieline_core.arrays import Vector
from tieline_core.errors import InputError
from tieline_core.market import LARGEST_KW
from tieline_core.messages import MeterReading
from tieline_core.metering import DOUBTS, is_beyond_the_tie
from tieline_core.timegrid import TimeGrid

_SCALE_FAULTS = {DOUBTS[key] for key in ("sign", "scale", "meters", "limit")}


@dataclass(frozen=True)
class Correction:
    """A site's stored readings of one billing day, and the new ones. NaN means there is none."""

    site: str
    grid: TimeGrid
    stored: Metered
    energy_kwh: Vector
    spread: NDArray[np.bool_]
    """True for each step whose energy is a share of a longer interval."""

    @property
    def is_open(self) -> bool:
        """True unless the whole day was measured, and has passed every check."""
        return self.stored.is_in_doubt or bool(self.stored.interpolated_steps)

    @property
    def corrected_kwh(self) -> Vector:
        return np.where(np.isnan(self.energy_kwh), self.stored.energy_kwh, self.energy_kwh)

    def beyond_the_tie(self, tie_limit_kw: float) -> str | None:
        """Describe the first new reading that the site's tie cannot have carried."""
        for each in self.readings():
            if is_beyond_the_tie(each, tie_limit_kw):
                kw = each.energy_kwh / self.grid.step_hours
                limit = f"its tie limit is {tie_limit_kw:,.0f} kW"
                return f"gives {self.site} {kw:,.0f} kW on {self.grid.label}, but {limit}"
        return None

    def readings(self) -> list[MeterReading]:
        return [
            MeterReading(
                start=self.grid.start_of(step),
                minutes=self.grid.step_minutes,
                energy_kwh=float(self.energy_kwh[step]),
                quality="interpolated" if self.spread[step] else "measured",
            )
            for step in np.flatnonzero(np.isfinite(self.energy_kwh)).tolist()
        ]


def acceptances(
    store: BillingRecords,
    keys: Iterable[str],
    site: str | None,
    scale: float,
    unmetered_kw: float,
    *,
    overrule: bool,
) -> Iterator[Correction]:
    """Confirm the readings that are in doubt, and for a missing one what the bill has assumed.

    A `scale` also corrects days that are final. Where the sign or scale of only some readings is in
    doubt, it applies to those. It passes over readings that are confirmed already, so a command
    that is repeated does not apply it twice. With `overrule` it applies to every reading.
    """
    for day in map(store.billing_day, keys):
        commitments = store.commitments(day)
        metered = checked_readings(store, day, commitments, unmetered_kw)
        for name, assumed_kwh in billed_kwh(day, commitments, metered).items():
            stored, new_kwh = metered[name], assumed_kwh.copy()
            is_local = not (overrule or _SCALE_FAULTS.isdisjoint(stored.faults))
            new_kwh[[*stored.failed_steps] if is_local else np.isfinite(stored.energy_kwh)] *= scale
            if not overrule:
                new_kwh[list(stored.confirmed_steps)] = np.nan
            is_wanted = stored.is_in_doubt or scale != 1
            if site not in (None, name) or not is_wanted or np.isnan(new_kwh).all():
                continue
            if np.nanmax(np.abs(new_kwh)) > LARGEST_KW:
                raise InputError("gives values that no tie can carry", field="--scale")
            spread = np.isin(np.arange(day.grid.steps), stored.interpolated_steps)
            yield Correction(name, day.grid, stored, new_kwh, spread)
