"""The length of each interval where only stamps are given, and what fills the gaps."""

from dataclasses import replace

import numpy as np

from adapters.series.table import setting
from adapters.series.zones import DAY, HOUR
from tieline_core.errors import InputError
from tieline_core.series import Seconds, Series

GAP_ADVICE = setting("gaps", "hold", "interpolate", "zero")

_STEPS_THAT_PROVE_A_RESOLUTION = 12
_MOST_FILLED_STEPS = 1_000_000


def lengths_between(stamps: Seconds, ending: bool, uneven: bool) -> Seconds:
    """Tell a change of resolution, which lasts, from missing rows, which leave a gap.

    `stamps` rise strictly. With `uneven`, stamps that keep no rhythm each last until the next.
    """
    if len(stamps) < 2:
        raise InputError(f"has one row, whose length is unknown; {setting('step_minutes')}")
    if ending:
        return lengths_between(-stamps[::-1], False, uneven)[::-1]
    spans = np.diff(stamps)
    if spans.min() >= DAY - HOUR and spans.max() <= DAY + HOUR:
        return np.append(spans, DAY)
    firsts = np.flatnonzero(np.diff(spans, prepend=0))
    steps, counts = spans[firsts], np.diff(firsts, append=len(spans))
    lasting = (counts >= _STEPS_THAT_PROVE_A_RESOLUTION) | (steps == steps.min())
    lasting[[0, -1]] |= (counts[[0, -1]] >= 2) & np.isin(steps[[0, -1]], (900, 1800, HOUR))
    latest = np.maximum.accumulate(np.where(lasting, np.arange(len(steps)), lasting.argmax()))
    lengths = np.minimum(np.repeat(steps[latest], counts), spans)
    finest = int(steps.min())
    if not (spans % finest).any() and DAY % finest == 0 and np.mean(lengths == spans) >= 0.3:
        return np.append(lengths, lengths[-1])
    if lasting.all() and counts.min() > 1:
        return np.append(spans, spans[-1])
    if uneven:
        return np.append(spans, int(np.median(spans)))
    raise InputError(
        f"has stamps from {finest / 60:g} to {spans.max() / 60:g} minutes apart, in no rhythm; "
        f"{setting('gaps', 'hold')} if each value lasts until the next, or "
        + setting("step_minutes")
    )


def daylight_lengths(stamps: Seconds) -> Seconds:
    """For end stamps at sunrise, every step and sunset. The nights become gaps."""
    spans = np.diff(stamps, prepend=stamps[0] - HOUR)
    usual = int(np.median(spans))
    return np.where(spans > HOUR, usual, np.append(usual, spans[1:]))


def gaps_in(series: Series) -> Seconds:
    """The index of each interval that a gap follows."""
    return np.flatnonzero(series.ends[:-1] < series.starts[1:])


def filled(series: Series, rule: str | None) -> Series:
    """Gaps are filled in steps as long as the interval before them."""
    before = gaps_in(series)
    if rule in (None, "keep") or not len(before):
        return series
    steps = (series.ends - series.starts)[before]
    counts = -((series.ends[before] - series.starts[before + 1]) // steps)
    if counts.sum() > _MOST_FILLED_STEPS:
        raise InputError("has gaps too long to fill; one of its dates is likely to be wrong")
    after = np.repeat(before, counts)
    position = np.arange(len(after)) - np.repeat(np.cumsum(counts) - counts, counts)
    starts = series.ends[after] + position * np.repeat(steps, counts)
    ends = np.minimum(starts + np.repeat(steps, counts), series.starts[after + 1])
    values = series.values[after] if rule == "hold" else np.zeros(len(after))
    if rule == "interpolate":
        values = np.interp(starts + ends, series.starts + series.ends, series.values)
    return series.over(replace(series, starts=starts, ends=ends, values=values))
