import csv
import io
from datetime import timedelta

import pytest
import tomlkit

from pso_coordinator.billing.reports import BillingPeriod
from pso_coordinator.cli import main
from tests.pso_coordinator.room import LONG_DAY, Room


@pytest.fixture
def room(tmp_path):
    """Its store stays open throughout, as a running daemon's does."""
    room = Room(folder=tmp_path / "room.state").live_through()
    (tmp_path / "room.toml").write_text(tomlkit.dumps(room.document))
    yield room
    room.store.close()


@pytest.fixture
def run(room, tmp_path, capsys):
    def run(command, *arguments):
        code = main([command, str(tmp_path / "room.toml"), *map(str, arguments)])
        out, err = capsys.readouterr()
        return code, out + err

    return run


@pytest.fixture
def export(room, tmp_path):
    """A meter's file for the long day. `cells(hours)` is the row at that many hours into it."""

    def write(header, cells, minutes=60, rows=25):
        start, step = room.terms(LONG_DAY).grid.start, timedelta(minutes=minutes)
        lines = [f"{(start + n * step).isoformat()},{cells(n * minutes / 60)}" for n in range(rows)]
        (tmp_path / "meter.csv").write_text("\n".join([f"time,{header}", *lines]))
        return tmp_path / "meter.csv"

    return write


def true_kw(hour):
    return 100 if hour < 20 else 120


def mills_bill(room):
    room.coordinator.settle(room.now)
    bill = dict(room.store.statements("2025-10-26", "2025-10-26"))["mill"]
    return bill.revision, bill.provisional, bill.metered_kwh, bill.total_cents


AS_IT_WAS = 1, True, 2500, 25 * 850
CORRECTED = 2, False, 2600, 25 * 850 + 1000  # 100 kWh more, at the grid's 100 per MWh.


def test_bills_for_a_period(run, caplog):
    code, out = run("bills", "--from", "2025-10-26", "--to", "2025-10-31")
    rows = [(r["market"], r["site"], r["total"]) for r in csv.DictReader(io.StringIO(out))]
    assert (code, rows) == (
        0,
        [("2025-10-26", "farm", "-187.50"), ("2025-10-26", "mill", "212.50")],
    )
    assert "2 statement(s) are provisional" in caplog.text


def test_a_statement_without_a_saving_leaves_its_cells_and_the_total_empty(run, room):
    room.forget_savings("2025-10-25")

    def savings(table):
        rows = csv.DictReader(io.StringIO(run("bills", "--site", "mill", "--table", table)[1]))
        return [(row["grid_only"], row["saving"]) for row in rows]

    assert savings("statements") == [("", ""), ("250.00", "37.50")]
    assert savings("totals") == [("", "")]


def test_the_ledger_as_a_file_for_excel(run, tmp_path):
    out = tmp_path / "ledger.csv"
    assert run("bills", "--table", "ledger", "--decimal", ",", "--out", out)[0] == 0
    assert out.read_text("utf-8").splitlines()[:2] == [
        "\ufeffmarket;provisional;currency;bills;grid;income;congestion_paid;peak;fees;other_income",
        "2025-10-25;no;EUR;24,00;0,00;24,00;0,00;0,00;24,00;0,00",
    ]


def test_a_period_holds_markets_that_are_named_by_their_start():
    period = BillingPeriod.of("2025-10-26", "2025-10-26")
    assert period.first <= "2025-10-26T2330Z" <= period.last < "2025-10-27"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--to", "2025-02-30"], "to: must be a date"),
        (["--site", "mil"], "not on the roster"),
        (["--out", "."], "cannot be written"),
    ],
)
def test_wrong_arguments_to_bills(run, arguments, words):
    code, out = run("bills", *arguments)
    assert code == 2
    assert words in out


def test_neither_command_makes_a_database(run, room, export, tmp_path):
    (tmp_path / "room.toml").write_text(tomlkit.dumps({"state_dir": "new"} | room.document))
    for command in (["bills"], ["import-readings", "mill", export("kW", true_kw)]):
        code, out = run(*command)
        assert (code, "has not run yet" in out) == (1, True)
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("file", "options"),
    [
        (("kWh", true_kw), ["--no-cumulative"]),
        (("power W", lambda h: 1000 * true_kw(h), 15, 100), []),
        (("kW", lambda h: -true_kw(h) / 20), ["--scale=-20"]),
        (("kWh", lambda h: 5000 + 100 * h + 20 * max(h - 20, 0), 60, 26), ["--cumulative"]),
        (
            ("import kW,export kW", lambda h: f"{true_kw(h) + 7},7"),
            ["--column", "import", "--export-column", "export"],
        ),
    ],
)
def test_an_export_makes_a_provisional_statement_final_once(run, room, export, file, options):
    assert mills_bill(room) == AS_IT_WAS
    for extra in ([], ["--overrule"]):
        assert run("import-readings", "mill", export(*file), *options, *extra)[0] == 0
        assert mills_bill(room) == CORRECTED
    _, out = run("bills", "--site", "mill", "--table", "totals")
    total = "mill,2,no,EUR,4900.0,5000.0,392.00,24.50,10.00,426.50,500.00,73.50,0.00,0.00"
    assert out.splitlines()[1] == total


def test_a_gap_that_the_file_fills_is_marked_on_the_statement(run, room, export):
    file = export("kW", lambda hour: "" if hour == 22 else true_kw(hour))
    assert run("import-readings", "mill", file, "--gaps", "hold")[0] == 0
    assert mills_bill(room) == CORRECTED
    assert "1 step(s) interpolated" in dict(room.store.statements(*["2025-10-26"] * 2))["mill"].note


def test_a_dry_run_and_a_measured_day_change_nothing(run, room, export):
    code, out = run("import-readings", "mill", export("kW", true_kw), "--dry-run")
    assert (code, out.splitlines()[1].split()) == (
        0,
        ["2025-10-26", "mill", "25", "2000.000", "2600.000", "0"],
    )
    assert "Left 1 fully measured" in run("import-readings", "farm", export("kW", lambda _: -90))[1]
    assert "2025-10-26" not in room.store.unsettled(room.now.wall)
    run("import-readings", "farm", export("kW", lambda _: -90), "--overrule")
    assert room.store.metered("farm", room.terms(LONG_DAY).grid).energy_kwh.sum() == -2250


def test_a_step_that_the_file_covers_in_part_stays_missing(run, room, export):
    run("import-readings", "mill", export("kW", true_kw, 15, 99))
    assert mills_bill(room)[:3] == (2, True, 2580)


@pytest.mark.parametrize(
    ("site", "file", "words"),
    [
        ("mil", ("kW", true_kw), "not on the roster: mill, farm"),
        ("mill", ("value", true_kw), "gives no unit"),
        ("mill", ("kWh", lambda h: 5000 + 100 * h), "add --cumulative"),
        ("mill", ("kW", lambda h: -true_kw(h)), "opposite sign"),
        ("mill", ("MW", true_kw), "check --unit and --scale"),
        ("mill", ("kW", lambda _: 1e12), "no tie can carry"),
        ("mill", ("kW", true_kw, 15, 3), "covers no whole step"),
    ],
)
def test_a_doubtful_export_is_refused(run, room, export, site, file, words):
    code, out = run("import-readings", site, export(*file))
    assert code == 2
    assert words in out
    assert mills_bill(room) == AS_IT_WAS
