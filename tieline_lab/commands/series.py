"""`tieline series`: shows how a price or forecast file is read."""

import argparse
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from adapters.console import print_json
from tieline_core.errors import InputError

if TYPE_CHECKING:
    from adapters.series.reader import Reading
    from tieline_core.sources import Layout

ROWS_SHOWN_AT_EACH_END = 4


def add_to(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = commands.add_parser(
        "series",
        help="show how a price or forecast file is read",
        description="Show how a CSV, Excel, JSON or XML file is read. Each option is also a key "
        "of a series in a config or case, and is needed only where the file leaves it open.",
    )
    add = parser.add_argument
    add("file", type=Path, metavar="FILE")
    add("--column", metavar="NAME", help="the header of the values, or its beginning")
    add("--timezone", metavar="ZONE", help="of times with no offset, such as Europe/Berlin")
    add("--stamps", choices=["start", "end"], help="which end of its interval a time marks")
    add("--where", metavar="HEADER=TEXT", action="append", help="keep only such rows")
    add("--time-column", metavar="NAME", help="the header of the times")
    add("--sheet", metavar="NAME", help="the sheet, JSON list or member of an archive")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="how to read 01/02/2026")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--step-minutes", type=float, metavar="N", help="the length of an interval")
    add("--unit", help="such as kW, kWh, EUR/MWh or ct/kWh")
    add("--cumulative", action="store_const", const=True, help="values are a meter's counter")
    add("--gaps", choices=["keep", "hold", "interpolate", "zero"], help="what fills a gap")
    add("--encoding", metavar="NAME", help="of text that is not Unicode, such as cp1250")
    add("--max-mb", type=float, metavar="N", help="the largest file to read (default 50)")
    add("--json", action="store_true", help="print every interval as JSON")
    parser.set_defaults(handler=_run)


def _run(arguments: argparse.Namespace) -> None:
    from adapters.series.intervals import GAP_ADVICE, gaps_in
    from adapters.series.reader import read_file
    from tieline_core.series import local_text

    reading = read_file(arguments.file, _layout(arguments))
    series, gaps = reading.series, gaps_in(reading.series)
    if len(gaps) and reading.gaps is None:
        zone = reading.timezone if reading.timezone and "/" in reading.timezone else "UTC"
        start, end = (
            local_text(at, zone) for at in (series.ends[gaps[0]], series.starts[gaps[0] + 1])
        )
        more = f", and {len(gaps) - 1} more" if len(gaps) > 1 else ""
        raise InputError(
            f'has a gap from {start} to {end}{more}; {GAP_ADVICE}, or "keep" to leave it',
            arguments.file,
        )
    if not arguments.json:
        print(_summary(reading, len(gaps)))
        return
    print_json(
        {
            "starts": [_utc(start) for start in series.starts.tolist()],
            "minutes": [int(m) if m.is_integer() else m for m in series.minutes.tolist()],
            "values": series.values.tolist(),
            "unit": series.unit,
            "column": reading.column,
        }
    )


def _layout(arguments: argparse.Namespace) -> "Layout":
    from adapters.tomlfile import validate
    from tieline_core.sources import Layout

    given = {key: getattr(arguments, key) for key in Layout.model_fields}
    if any("=" not in pair for pair in given["where"] or ()):
        raise InputError("must be HEADER=TEXT, as in PriceArea=DK1", field="--where")
    given["where"] = dict(pair.split("=", 1) for pair in given["where"] or ())
    return validate({k: v for k, v in given.items() if v is not None}, Layout, arguments.file)


def _summary(reading: "Reading", gaps: int) -> str:
    series = reading.series
    steps = sorted(set(series.minutes.tolist()))
    lengths = f"{steps[0]:g}" + (f" to {steps[-1]:g}" if len(steps) > 1 else "")
    facts = {
        "Values": reading.column,
        "Unit": reading.unit or "none given; a config takes it as kW, or as per MWh",
        "Times": f"{', '.join(reading.time_columns)}, at the {reading.stamps} of each interval",
        "Zone": reading.timezone or "as each stamp says",
        "Publisher": reading.publisher and f"{reading.publisher}, whose conventions apply",
        "Intervals": f"{len(series)} of {lengths} minutes",
        "Gaps": str(gaps or "none"),
        "Span": f"{_utc(series.starts[0])} to {_utc(series.ends[-1])}",
        "Range": f"{series.values.min():g} to {series.values.max():g}",
        "Note": "only rises; for a counter add --cumulative" if reading.looks_cumulative else "",
    }
    rows = [
        f"{_utc(start)}  {minutes:4g} min  {value:12.10g}"
        for start, minutes, value in zip(series.starts, series.minutes, series.values, strict=True)
    ]
    if len(rows) > 2 * ROWS_SHOWN_AT_EACH_END + 1:
        rows[ROWS_SHOWN_AT_EACH_END:-ROWS_SHOWN_AT_EACH_END] = ["..."]
    lines = [*(f"{name:<10} {fact}" for name, fact in facts.items() if fact), "", *rows]
    return "\n".join("".join(filter(str.isprintable, line)) for line in lines)


def _utc(seconds: int) -> str:
    return f"{datetime.fromtimestamp(int(seconds), UTC):%Y-%m-%dT%H:%M:%SZ}"
