"""The command-line options that say how to read a series file. Each is a key of `Layout`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from tieline_core.errors import InputError

if TYPE_CHECKING:
    from tieline_core.sources import Layout


def add_layout_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("where the file leaves it open").add_argument
    add("--column", metavar="NAME", help="the header or channel of the values, or its beginning")
    add("--timezone", metavar="ZONE", help="of times with no offset, such as Europe/Berlin")
    add(
        "--stamps",
        choices=["start", "end", "instant"],
        help="whether a time starts its interval, ends it, or is the instant of a sample",
    )
    add("--year", type=int, metavar="YYYY", help="in which to place a typical year")
    add("--where", metavar="HEADER=TEXT", action="append", help="keep only such rows")
    add("--time-column", metavar="NAME", help="the header of the times")
    add("--sheet", metavar="NAME", help="the sheet, JSON list or member of an archive")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="how to read 01/02/2026")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--step-minutes", type=float, metavar="N", help="the length of an interval")
    add("--unit", help="such as kW, kWh, EUR/MWh or ct/kWh")
    add("--cumulative", action=argparse.BooleanOptionalAction, help="values are a meter's counter")
    add("--gaps", choices=["keep", "hold", "interpolate", "zero"], help="what fills a gap")
    add("--encoding", metavar="NAME", help="of text that is not Unicode, such as cp1250")
    add("--max-mb", type=float, metavar="N", help="the largest file to read (default 50)")


def layout_from(arguments: argparse.Namespace, file: Path) -> "Layout":
    from adapters.tomlfile import validate
    from tieline_core.sources import Layout

    given = {key: getattr(arguments, key) for key in Layout.model_fields}
    if any("=" not in pair for pair in given["where"] or ()):
        raise InputError("must be HEADER=TEXT, as in PriceArea=DK1", field="--where")
    given["where"] = dict(pair.split("=", 1) for pair in given["where"] or ())
    return validate({k: v for k, v in given.items() if v is not None}, Layout, file)
