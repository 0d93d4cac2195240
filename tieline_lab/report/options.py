"""The options of a command that writes a report."""

import argparse
import os
from pathlib import Path

from tieline_core.errors import InputError


def add_report_options(parser: argparse.ArgumentParser, default_name: str) -> None:
    add = parser.add_argument
    add("--out", type=Path, default=Path(default_name), help="the report (default %(default)s)")
    add("--solver", choices=["ecos", "piqp", "clarabel"], default="piqp", help="default piqp")
    add("--json", action="store_true", help="print the figures as JSON")


def check_destination(out: Path, source: Path | None) -> None:
    """Before the work starts, so that a slip in the path does not waste it."""
    if out.is_dir():
        raise InputError("is a folder; name a file", out, "--out")
    if not out.parent.is_dir():
        raise InputError("is in a folder that does not exist", out, "--out")
    if not os.access(out if out.exists() else out.parent, os.W_OK):
        raise InputError("cannot be written", out, "--out")
    if source and source.exists() and out.exists() and out.samefile(source):
        raise InputError("would overwrite the input", out, "--out")
