"""Meter, PV and price files in real layouts with made-up numbers, read by `tieline series`."""

import argparse
import json
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

from adapters.cli.console import run_command
from tieline_lab.commands import series

METERS = Path(__file__).with_name("meters")
EXPECTED = json.loads((METERS / "expected.json").read_text("utf-8"))


@pytest.fixture
def run(capsys):
    parser = argparse.ArgumentParser(prog="tieline")
    series.add_to(parser.add_subparsers())

    def call(name, *arguments):
        code = run_command(parser, ["series", str(METERS / name), *arguments])
        return code, *capsys.readouterr()

    return call


@pytest.mark.parametrize("name", EXPECTED)
def test_a_file_reads_as_expected_unit_included(run, name):
    expected = EXPECTED[name]
    answer = ["--unit", "kWh"] if expected.get("or_asks_for") == "unit" else []
    code, out, err = run(name, *expected["args"], *answer, "--json")
    assert code == 0, err
    read = json.loads(out)
    starts = [datetime.fromisoformat(start).timestamp() for start in read["starts"]]
    assert read["starts"][0] == expected["first_start"]
    assert set(np.diff(starts) / 60) == set(read["minutes"]) == {expected["step_minutes"]}
    assert len(read["values"]) == expected["count"]
    assert read["values"][:3] == expected["first_values"]
    assert sum(read["values"]) == pytest.approx(expected["sum"])
    assert read["unit"] == expected["unit"]


@pytest.mark.parametrize(
    ("name", "arguments", "option"),
    [
        ("counter-no-unit.csv", ["--cumulative"], "--unit"),
        ("typical-year.csv", ["--timezone", "UTC", "--column", "AC"], "--year"),
        ("typical-year.csv", ["--year", "2025", "--column", "AC"], "--timezone"),
        ("nem12.csv", ["--year", "2025"], "dates of its own"),
        ("day-night-registers.csv", [], '--where "Register=Afname"'),
        ("unit-in-label.csv", ["--timezone", "UTC"], "--where"),
        ("omie-date-in-title.txt", [], "--column"),
    ],
)
def test_what_is_open_is_asked(run, name, arguments, option):
    code, out, err = run(name, *arguments)
    assert (code, out) == (2, "")
    assert option in err


def test_the_steps_around_an_odd_reading_are_shown_as_estimated(run):
    arguments = "counter-dip.csv", "--cumulative", "--unit", "kWh"
    estimated = json.loads(run(*arguments, "--json")[1])["estimated"]
    assert estimated == ["2025-02-17T19:00:00Z", "2025-02-17T20:00:00Z"]
    assert "Estimated  2 of them" in run(*arguments)[1]


def test_a_counter_with_a_dip_is_still_noticed(run):
    assert "--cumulative" in run("counter-dip.csv")[1]
