"""Decides whether a column's dates put the day or the month first."""

from collections.abc import Callable, Sequence
from datetime import date
from itertools import pairwise

from adapters.series.stamps import WrittenDate
from adapters.series.table import setting
from tieline_core.errors import InputError

_EPOCH = date(1970, 1, 1).toordinal()
_OPEN = ("open", "dotted")
_PLAUSIBLE_YEARS = range(1971, 2200)


def day_numbers(
    days: Sequence[WrittenDate], order: str | None, place: Callable[[WrittenDate], str]
) -> list[int | None]:
    """Days since 1970, or None for what is no date.

    An open order is settled by a 13th, or by days that follow each other. One mistyped date does
    not outweigh a run of days.
    """
    unsettled = [day for day in days if day.order in _OPEN]
    orders = [order] if order else ["dmy", "mdy"] if unsettled else ["ymd"]
    readings = [[_number(day, order) for day in days] for order in orders]
    if readings[0] == readings[-1]:
        return readings[0]
    runs = [_next_days(reading) for reading in readings]
    wrong = [reading.count(None) for reading in readings]
    if wrong[0] != wrong[1]:
        return readings[runs[0] - 3 * wrong[0] < runs[1] - 3 * wrong[1]]
    if runs[0] != runs[1] and not min(runs):
        return readings[runs.index(max(runs))]
    if all(day.order == "dotted" for day in unsettled):
        return readings[0]  # Where dates have dots, the day comes first.
    unclear = next(day for day, one, other in zip(days, *readings, strict=True) if one != other)
    if any((one is None) != (other is None) for one, other in zip(*readings, strict=True)):
        raise InputError(f"{place(unclear)} {no_date(unclear)}")
    raise InputError(
        f"{place(unclear)} may have the day or the month first; "
        + setting("date_order", "dmy", "mdy")
    )


def no_date(day: WrittenDate) -> str:
    advice = f" in the order of the others; mend it, or {setting('date_order')}"
    return f"is not a date{advice if day.order in _OPEN else ''}"


def _number(day: WrittenDate, order: str) -> int | None:
    parts = dict(zip(order if day.order in _OPEN else day.order, day.numbers, strict=True))
    year = parts["y"] + (2000 if parts["y"] < 100 else 0)
    try:
        number = date(year, parts["m"], parts["d"]).toordinal() - _EPOCH
    except ValueError:
        return None
    return number if year in _PLAUSIBLE_YEARS else None


def _next_days(reading: list[int | None]) -> int:
    days = sorted(filter(None, reading))
    return sum(later - earlier == 1 for earlier, later in pairwise(days))
