"""Adds up stored readings, which may be shorter than a step, into the steps of a billing day."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import UTC, datetime

import numpy as np

from pso_coordinator.billing.settlement import Metered, doubt_in_words
from tieline_core.timegrid import TimeGrid

Stored = tuple[int, int, float, str, str | None, int]
"""The start in seconds, the minutes, the kWh, the quality, the doubt, and whether confirmed."""


def by_step(readings: Iterable[Stored], grid: TimeGrid) -> Metered:
    """A step has a value once its readings cover all of it."""
    energy_kwh, covered = np.zeros(grid.steps), np.zeros(grid.steps)
    steps, faults = defaultdict[str, set[int]](set), set[str]()
    for start_s, minutes, kwh, quality, doubt, confirmed in readings:
        step = grid.index_at(datetime.fromtimestamp(start_s, UTC))
        energy_kwh[step] += kwh
        covered[step] += minutes
        steps[quality].add(step)
        if confirmed:
            steps["confirmed"].add(step)
        if doubt:
            steps["failed"].add(step)
            faults.add(doubt_in_words(doubt))
    whole = covered == grid.step_minutes
    return Metered(
        np.where(whole, energy_kwh, np.nan),
        estimated_steps=tuple(step for step in sorted(steps["estimated"]) if whole[step]),
        interpolated_steps=tuple(sorted(steps["interpolated"])),
        failed_steps=tuple(sorted(steps["failed"])),
        confirmed_steps=tuple(sorted(steps["confirmed"])),
        faults=tuple(sorted(faults)),
    )
