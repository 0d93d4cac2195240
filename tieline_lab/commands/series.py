"""`tieline series`: shows how a price, forecast or meter file is read."""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from adapters.cli.console import Commands
from adapters.cli.layout_options import add_layout_options, layout_from
from tieline_core.errors import InputError, located

if TYPE_CHECKING:
    from adapters.series.reader import ParsedFile
    from adapters.series.table import Mask
    from tieline_core.series import Series

ROWS_SHOWN_AT_EACH_END = 4
_ROWS_PRINTED_AT_ONCE = 10_000


def add_to(commands: Commands) -> None:
    parser = commands.add_parser(
        "series",
        help="show how a price, forecast or meter file is read",
        description="Show how a CSV, Excel, JSON or XML file is read. Each option is also a key "
        "of a series in a config or case, and is needed only where the file leaves it open.",
    )
    add = parser.add_argument
    add("file", type=Path, metavar="FILE")
    add_layout_options(parser)
    add("--json", action="store_true", help="print every interval as JSON")
    parser.set_defaults(handler=_run)


def _run(arguments: argparse.Namespace) -> None:
    from adapters.series.intervals import in_usual_steps
    from adapters.series.meaning import COUNTER_ADVICE
    from adapters.series.reader import read_file
    from adapters.series.units import is_energy

    layout = layout_from(arguments, arguments.file)
    parsed = read_file(arguments.file, layout)
    with located(arguments.file):
        if layout.cumulative and not is_energy(parsed.unit):
            raise InputError(f"{parsed.column!r} {COUNTER_ADVICE}")
        _refuse_gaps(parsed)
        series, spread = (
            in_usual_steps(parsed.series) if layout.cumulative else (parsed.series, False)
        )
    estimated = parsed.estimated.holds(series.starts) | spread
    if arguments.json:
        _print_json(series, estimated, parsed.column)
    else:
        print(_summary(parsed, series, estimated))


def _refuse_gaps(parsed: "ParsedFile") -> None:
    """All of the file is shown, so all of it is needed."""
    from adapters.series.intervals import GAP_ADVICE, gaps_in
    from tieline_core.series import local_text

    if parsed.gaps is not None:
        return
    series, advice = parsed.series, f'{GAP_ADVICE}, or "keep" to leave it'
    if series.faults:
        raise InputError(f"{series.faults[0]}. To read the rest, {advice}")
    if len(gaps := gaps_in(series)):
        zone = parsed.timezone if parsed.timezone and "/" in parsed.timezone else "UTC"
        start, end = (
            local_text(at, zone) for at in (series.ends[gaps[0]], series.starts[gaps[0] + 1])
        )
        more = f", and {len(gaps) - 1} more" if len(gaps) > 1 else ""
        raise InputError(f"has a gap from {start} to {end}{more}; {advice}")


def _print_json(series: "Series", estimated: "Mask", column: str) -> None:
    """A part at a time: millions of intervals would take a gigabyte as one document."""

    def print_list(key: str, numbers: Any, shown: Callable[[Any], object]) -> None:
        print(f'"{key}": [', end="")
        for at in range(0, len(numbers), _ROWS_PRINTED_AT_ONCE):
            part = list(map(shown, numbers[at : at + _ROWS_PRINTED_AT_ONCE].tolist()))
            print(", " * bool(at) + json.dumps(part, allow_nan=False)[1:-1], end="")
        print("], ", end="")

    print("{", end="")
    print_list("starts", series.starts, _utc)
    print_list("minutes", series.minutes, lambda m: int(m) if m.is_integer() else m)
    print_list("values", series.values, float)
    print_list("estimated", series.starts[estimated], _utc)
    print(json.dumps({"unit": series.unit, "column": column})[1:], flush=True)


def _summary(parsed: "ParsedFile", series: "Series", estimated: "Mask") -> str:
    from adapters.series.intervals import gaps_in

    minutes, count = series.minutes, len(series)
    lengths = " to ".join(f"{m:g}" for m in sorted({minutes.min(), minutes.max()}))
    timing = (
        "each value's instant"
        if parsed.stamps == "instant"
        else f"the {parsed.stamps} of each interval"
    )
    facts = {
        "Values": parsed.column,
        "Unit": parsed.unit or "none given; add --unit to say whether it is kW, kWh or a price",
        "Times": f"{', '.join(parsed.time_columns)}, at {timing}",
        "Zone": parsed.timezone or "as each stamp says",
        "Publisher": parsed.publisher and f"{parsed.publisher}, whose conventions apply",
        "Intervals": f"{count} of {lengths} minutes",
        "Estimated": f"{estimated.sum()} of them" if estimated.any() else "",
        "Gaps": str(len(gaps_in(series)) or "none"),
        "Span": f"{_utc(series.starts[0])} to {_utc(series.ends[-1])}",
        "Range": f"{series.values.min():g} to {series.values.max():g}",
        "Note": "keeps rising; for a counter add --cumulative" if parsed.looks_cumulative else "",
    }

    def row(at: int) -> str:
        return f"{_utc(series.starts[at])}  {minutes[at]:4g} min  {series.values[at]:12.10g}"

    shown = ROWS_SHOWN_AT_EACH_END
    if count > 2 * shown + 1:
        rows = [*map(row, range(shown)), "...", *map(row, range(count - shown, count))]
    else:
        rows = list(map(row, range(count)))
    lines = [*(f"{name:<10} {fact}" for name, fact in facts.items() if fact), "", *rows]
    return "\n".join("".join(filter(str.isprintable, line)) for line in lines)


def _utc(seconds: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(int(seconds)))
