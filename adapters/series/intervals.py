"""The length of each interval where only stamps are given, and what fills the gaps."""

from dataclasses import replace

import numpy as np

from adapters.series.table import Mask, setting
from adapters.series.zones import DAY, HOUR
from tieline_core.errors import InputError
from tieline_core.series import Seconds, Series

GAP_ADVICE = setting("gaps", "hold", "interpolate", "zero")

_STEPS_THAT_PROVE_A_RESOLUTION = 12
_MOST_FILLED_STEPS = 1_000_000
_DECIMALS = 9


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


def filled(series: Series, rule: str | None, is_energy: bool) -> tuple[Series, Series]:
    """The series without gaps, and what was put in: steps as long as the interval before them."""
    before = gaps_in(series)
    if rule in (None, "keep") or not len(before):
        return series, series.rows(slice(0))
    steps = series.ends[before] - series.starts[before]
    gap, starts, ends = _cut(series.ends[before], series.starts[before + 1], steps)
    # Energy is filled in at the same power, whatever the lengths of the intervals.
    level = series.values / series.minutes if is_energy else series.values
    values = level[before[gap]] if rule == "hold" else np.zeros(len(gap))
    if rule == "interpolate":
        values = np.interp(starts + ends, series.starts + series.ends, level)
    if is_energy:
        values = np.round(values * (ends - starts) / 60, _DECIMALS)
    filling = Series(starts, ends, values)
    return series.over(filling), filling


def usual_seconds(series: Series) -> int:
    """The length that the middle one of the intervals has, when they are ranked by length."""
    return int(np.quantile(series.ends - series.starts, 0.5, method="lower"))


def in_usual_steps(gains: Series) -> tuple[Series, Mask]:
    """A counter's gains, with each one over several steps spread evenly, and which those are."""
    lengths, step = gains.ends - gains.starts, usual_seconds(gains)
    is_long = (lengths > step) & (lengths % step == 0)
    if not is_long.any() or 2 * (lengths == step).sum() < len(lengths):
        return gains, np.zeros(len(gains), dtype=bool)
    source, starts, ends = _cut(gains.starts, gains.ends, np.where(is_long, step, lengths))
    values = gains.values[source] * ((ends - starts) / lengths[source])
    return replace(gains, starts=starts, ends=ends, values=values), is_long[source]


def _cut(starts: Seconds, ends: Seconds, steps: Seconds) -> tuple[Seconds, Seconds, Seconds]:
    """Each span in pieces of its step: the span that a piece is of, its start and its end."""
    counts = -((starts - ends) // steps)
    if counts.sum() - len(counts) > _MOST_FILLED_STEPS:
        raise InputError("has gaps too long to fill; one of its dates is likely to be wrong")
    span = np.repeat(np.arange(len(counts)), counts)
    firsts = (
        starts[span] + (np.arange(len(span)) - (np.cumsum(counts) - counts)[span]) * steps[span]
    )
    return span, firsts, np.minimum(firsts + steps[span], ends[span])
