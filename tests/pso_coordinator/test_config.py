from datetime import UTC, date, datetime
from pathlib import Path

import pytest

from pso_coordinator.cli import main
from pso_coordinator.config import load_coordinator
from tieline_core.timegrid import TimeGrid

EXAMPLE = Path(__file__).resolve().parents[2] / "config" / "coordinator.toml"


def edited(tmp_path, old, new):
    path = tmp_path / "coordinator.toml"
    assert old in EXAMPLE.read_text()
    path.write_text(EXAMPLE.read_text().replace(old, new))
    return path


def test_the_example_is_valid():
    assert main(["check", str(EXAMPLE), "--offline"]) == 0


def test_check_names_the_sites_that_have_no_tie_limit_on_the_roster(tmp_path, capsys):
    path = edited(tmp_path, "sites = []", 'sites = ["a", "b", "c"]\ntie_limits_kw = {b = 90}')
    assert main(["check", str(path), "--offline"]) == 0
    assert "no limit for a, c;" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sites = []", 'sites = ["a", "a"]', "sites: 'a' is listed twice"),
        ("# import_limit_kw = 900", "import_limit_kw = [9]", "market.import_limit_kw: has 1 value"),
        ("step_minutes = 60", "step_minutes = 45", "horizon: step_minutes of 45 does not fill"),
        ("sites = []", "tie_limits_kw = {a = 9}", "tie_limits_kw: 'a' is not one of the sites"),
        ("sites = []", 'sites = ["a"]\ntie_limits_kw = {a = -9}', "tie_limits_kw.a: "),
        ("14:00:00", '"noon"', "timetable.opens_at"),
    ],
)
def test_a_wrong_config_is_refused(tmp_path, capsys, old, new, message):
    assert main(["run", str(edited(tmp_path, old, new))]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("opens_at", "day", "utc"),
    [
        ("00:00:00", date(2024, 4, 1), (2024, 3, 30, 23, 0)),
        ("00:00:00", date(2024, 4, 2), (2024, 3, 31, 22, 0)),
        ("02:30:00", date(2024, 4, 1), (2024, 3, 31, 1, 30)),
        ("02:30:00", date(2024, 10, 28), (2024, 10, 27, 0, 30)),
        ("23:59:00", date(2024, 6, 2), (2024, 6, 1, 21, 0)),
    ],
)
def test_each_market_has_one_opening_even_in_a_missing_or_repeated_hour(
    tmp_path, opens_at, day, utc
):
    config, _ = load_coordinator(edited(tmp_path, "14:00:00", opens_at))
    assert config.opening_of(TimeGrid.of_day(day, "Europe/Berlin", 60)) == datetime(
        *utc, tzinfo=UTC
    )
