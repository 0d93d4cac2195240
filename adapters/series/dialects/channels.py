"""Chooses among the channels of a meter's file, and makes a table of the chosen one."""

import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import NamedTuple

from adapters.series.choice import matching, rows_where
from adapters.series.table import Convention, RawTable, listed, setting, table_of
from tieline_core.errors import InputError
from tieline_core.series import SeriesMissing
from tieline_core.sources import Layout


class Channel(NamedTuple):
    """`column` picks a channel by its `name`, and `where` by its `labels`, the meter's first."""

    name: str
    unit: str | None
    labels: tuple[tuple[str, str], ...]


class Reading(NamedTuple):
    start: str
    duration: str
    value: str
    quality: str


def chosen(channels: Collection[Channel], layout: Layout) -> Channel:
    """Reactive energy, gas and the like are read only when they are asked for."""
    if not channels:
        raise SeriesMissing("holds no interval readings")
    found = list(channels)
    labels = table_of(enumerate(dict(channel.labels) for channel in found))
    found = [found[place] for place in rows_where(labels, layout.where).places]
    if layout.column:
        named = matching(layout.column, (channel.name for channel in found))
        if not named:
            names = listed(channel.name for channel in found)
            raise InputError(
                f"no channel matches {layout.column!r}; {setting('column')} to one of {names}"
            )
        found = [channel for channel in found if channel.name in named]
    found = list(filter(_is_electric, found)) or found
    if len({channel.name for channel in found}) > 1:
        names = listed(channel.name for channel in found)
        raise InputError(f"holds several channels; {setting('column')} to one of {names}")
    key, meter = found[0].labels[0]
    if len(found) > 1:
        meters = listed(channel.labels[0][1] for channel in found)
        raise InputError(
            f"holds several meters: {meters}; choose one with "
            f'where = {{ {key} = "{meter}" }} (--where "{key}={meter}")'
        )
    return found[0]


def channel_table(
    publisher: str, channel: Channel, readings: Iterable[tuple[int, Reading]], place_word: str
) -> RawTable:
    header = ["start", "duration", channel.name, "quality"]
    table = RawTable.of(header, readings, place_word)
    return replace(
        table,
        columns=table.columns | {key: table.constant(label) for key, label in channel.labels},
        coded_unit=channel.unit,
        convention=Convention(publisher, groups_thousands=False),
    )


def _is_electric(channel: Channel) -> bool:
    return bool(re.fullmatch("[kM]?Wh?", channel.unit or "W"))
