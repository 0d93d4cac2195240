"""A bill is final only when its readings are trustworthy, and a final one stays so."""

from dataclasses import replace
from datetime import timedelta

import pytest
import tomlkit

from pso_coordinator.billing.reports import Accounts, BillingPeriod
from pso_coordinator.cli import main
from tests.pso_coordinator.room import LONG_DAY, Room
from tieline_core.messages import MeterReading, Readings

KEY = LONG_DAY.isoformat()
MILL_PAYS = 25 * 850
WRONG_SCALES = [(-1, "reversed"), (-0.4, "reversed"), (1e-3, "0.001 times")]


@pytest.fixture(params=["awarded", "metered"])
def room(request, tmp_path):
    room = Room(folder=tmp_path / "room.state", settlement=request.param)
    (tmp_path / "room.toml").write_text(
        tomlkit.dumps(room.document | {"tie_limits_kw": {"mill": 500}})
    )
    room.trade(LONG_DAY)
    room.meter("farm", LONG_DAY)
    yield room
    room.store.close()


@pytest.fixture
def command(tmp_path):
    return lambda name, *more: main([name, str(tmp_path / "room.toml"), *map(str, more)])


@pytest.fixture
def imported(room, command, tmp_path):
    def run(values, unit="kW"):
        start = room.terms(LONG_DAY).grid.start
        rows = [f"{start + timedelta(hours=n)},{value}" for n, value in enumerate(values)]
        (tmp_path / "meter.csv").write_text("\n".join([f"time,{unit}", *rows]))
        return command("import-readings", "mill", tmp_path / "meter.csv")

    return run


def day_of(room, kwh=100.0, **fields):
    grid = room.terms(LONG_DAY).grid
    return [
        MeterReading(start=grid.start_of(step), minutes=60, energy_kwh=kwh, **fields)
        for step in range(grid.steps)
    ]


def send(room, readings, ahead=timedelta()):
    message = Readings.of(readings, KEY, room.now.wall + ahead)
    letters = room.coordinator.receive("mill", message.kind, message.encode(), room.now)
    return [start for _, receipt in letters for start in receipt.starts]


def bill(room, site="mill"):
    room.coordinator.settle(room.now)
    return dict(room.store.statements(KEY, KEY))[site]


def alarms(room):
    return {a.key: a.text for a in room.status().alarms if a.key.startswith(("bills", "readings"))}


def test_sound_readings_are_final_with_no_note_and_no_alarm(room):
    send(room, day_of(room))
    assert (bill(room).provisional, bill(room).note, alarms(room)) == (False, "", {})


@pytest.mark.parametrize(("scale", "words"), WRONG_SCALES)
def test_a_wrong_tie_meter_holds_the_day_until_the_operator_scales_it(room, command, scale, words):
    send(room, day_of(room, 100 * scale))
    assert bill(room).provisional
    assert bill(room, "farm").provisional
    assert words in bill(room).note
    assert words in alarms(room)["bills"]

    for _ in range(2):
        assert (
            command("accept-readings", "--from", KEY, "--site", "mill", f"--scale={1 / scale}") == 0
        )
    assert (bill(room).provisional, bill(room).total_cents, alarms(room)) == (False, MILL_PAYS, {})
    assert bill(room).note == "25 reading(s) confirmed by the operator"


@pytest.mark.parametrize("kwh", [-100.0, 0.0])
def test_a_day_that_failed_a_check_is_held_until_a_file_corrects_all_of_it(room, imported, kwh):
    send(room, day_of(room, kwh))
    assert imported([100] * 14) == 0
    assert bill(room).provisional
    assert imported([100] * 25) == 0
    assert (bill(room).provisional, bill(room).total_cents) == (False, MILL_PAYS)


@pytest.mark.parametrize(
    ("kw", "words"), [(-100, "opposite sign"), (1e5, "1e+03 times"), (0, "is zero where")]
)
def test_one_doubt_does_not_let_a_wrong_file_in(room, imported, capsys, kw, words):
    send(room, day_of(room)[:24] + day_of(room, doubt="reset")[24:])
    assert imported([kw] * 25) == 2
    assert words in capsys.readouterr().err


def test_no_correction_passes_the_tie_limit_unless_overruled(room, imported, command, capsys):
    assert imported([1e5] * 25) == 2
    send(room, day_of(room))
    bill(room)
    scale = "accept-readings", "--from", KEY, "--site", "mill", "--scale=1000"
    assert command(*scale) == 2
    assert capsys.readouterr().err.count("gives mill 100,000 kW on 2025-10-26, but its tie") == 2
    assert command(*scale, "--overrule") == 0


def test_a_daily_count_fills_only_the_steps_that_were_not_measured(room, command, tmp_path):
    send(room, day_of(room, 20.0)[:12] + day_of(room, 180.0)[12:23])
    grid = room.terms(LONG_DAY).grid
    (file := tmp_path / "meter.csv").write_text(f"from,to,kWh\n{grid.start},{grid.end},2500")
    assert command("import-readings", "mill", file) == 0
    expected_kwh = [20] * 12 + [180] * 11 + [140] * 2
    assert room.store.metered("mill", grid).energy_kwh == pytest.approx(expected_kwh)


def test_a_counter_that_starts_again_each_day_is_not_taken_for_energy(imported, capsys):
    assert imported([4 * (hour % 24 + 1) for hour in range(72)], "kWh") == 2
    assert "add --cumulative" in capsys.readouterr().err


@pytest.mark.parametrize(("early_kwh", "doubt"), [(100.0, "scale"), (50.0, "clock")])
def test_a_scale_spares_sound_readings_beside_some_of_the_wrong_scale(
    room, command, early_kwh, doubt
):
    send(room, day_of(room, early_kwh)[:18] + day_of(room, 50.0, doubt=doubt)[18:])
    bill(room)
    assert command("accept-readings", "--from", KEY, "--site", "mill", "--scale=2") == 0
    assert (bill(room).provisional, bill(room).total_cents) == (False, MILL_PAYS)


def test_readings_that_were_accepted_by_mistake_can_still_be_scaled(room, command, capsys):
    send(room, day_of(room, -100.0))
    bill(room)
    scale = "accept-readings", "--from", KEY, "--site", "mill", "--scale=-1"
    assert command("accept-readings", "--from", KEY) == command(*scale) == 0
    assert "see --overrule" in capsys.readouterr().out
    assert command(*scale, "--overrule") == 0
    assert bill(room).total_cents == MILL_PAYS


@pytest.mark.parametrize(
    ("doubt", "words"), [("counters", "disagree with its power"), ("=cmd()", "a check at the site")]
)
def test_a_sites_own_doubt_reaches_its_statement_and_the_control_room(room, doubt, words):
    readings = day_of(room)
    readings[3] = readings[3].model_copy(update={"doubt": doubt})
    send(room, readings)
    assert words in alarms(room)["readings:mill"]
    assert bill(room).provisional
    assert words in bill(room).note


@pytest.mark.parametrize(("kwh", "is_held"), [(8.0, False), (60.0, True), (-60.0, True)])
@pytest.mark.parametrize("doubt", [None, "ties"])
def test_the_members_must_add_up_to_the_connections_meter(room, command, kwh, is_held, doubt):
    for reading in day_of(room, kwh, doubt=doubt):
        room.store.keep_connection_reading(reading)
    send(room, day_of(room))
    assert bill(room, "farm").provisional == is_held
    assert ("connection's meter by 1,500 kWh" in bill(room).note) == is_held
    assert command("accept-readings", "--from", KEY) == 0
    assert (bill(room).provisional, bill(room, "farm").provisional) == (False, False)


@pytest.mark.parametrize(("kwh", "is_held"), [(100.0, False), (160.0, True)])
def test_an_outage_is_compared_with_the_connections_meter_by_its_total(room, kwh, is_held):
    for reading, net_kwh in zip(day_of(room), [0, *[-80, 80] * 4, *[0] * 16], strict=True):
        room.store.keep_connection_reading(reading.model_copy(update={"energy_kwh": net_kwh}))
    readings = day_of(room)
    readings[1:9] = day_of(room, kwh, quality="interpolated")[1:9]
    send(room, readings)
    assert bill(room).provisional == is_held


def test_a_reading_from_a_site_that_a_final_day_does_not_bill_leaves_it_alone(room):
    send(room, day_of(room))
    bill(room)
    assert room.store.keep_readings("newcomer", day_of(room))
    assert not room.store.unsettled(room.now.wall)


def test_the_operator_can_close_a_day_whose_readings_will_never_come(room, command):
    assert bill(room, "farm").provisional
    assert "mill: 25 meter reading(s) missing" in alarms(room)["bills"]
    assert command("accept-readings", "--from", KEY, "--dry-run") == 0
    assert bill(room).provisional
    assert command("accept-readings", "--from", KEY) == 0
    send(room, day_of(room, 7.0))
    assert (bill(room).provisional, bill(room).total_cents) == (False, MILL_PAYS)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--from", "yesterday"], "must be a date"),
        (["--from", "2020-01-01"], "no day that has been settled"),
        (["--from", KEY, "--scale", "2"], "needs --site"),
        (["--from", KEY, "--site", "farm", "--scale", "nan"], "a number other than 0"),
        (["--from", KEY, "--site", "farm", "--scale", "1e30"], "no tie can carry"),
        (["--from", KEY, "--site", "nobody"], "not on the roster"),
    ],
)
def test_accepting_refuses_bad_input(room, command, capsys, arguments, words):
    bill(room)
    assert command("accept-readings", *arguments) == 2
    assert words in capsys.readouterr().err


def test_one_reading_that_fits_no_step_is_set_aside_and_the_rest_are_billed(room):
    readings = day_of(room)
    odd = MeterReading(start=readings[0].start - timedelta(minutes=30), minutes=60, energy_kwh=9.0)
    assert len(send(room, [odd, *readings])) == 26
    assert (bill(room).provisional, bill(room).total_cents) == (False, MILL_PAYS)
    assert "was set aside" in alarms(room)["readings:mill"]
    room.now = replace(room.now, wall=room.now.wall + timedelta(hours=3))
    assert not alarms(room)


def test_readings_wait_at_a_site_whose_clock_is_ahead(room):
    running = MeterReading(start=room.now.wall, minutes=60, energy_kwh=1.0)
    assert send(room, day_of(room), ahead=timedelta(hours=2)) == send(room, [running]) == []
    assert len(send(room, [*day_of(room), running])) == 25


def test_a_statement_says_that_it_is_interpolated_and_a_file_corrects_it(room, imported):
    send(room, day_of(room)[:21] + day_of(room, 78.0, quality="interpolated")[21:])
    assert bill(room).note == "4 step(s) interpolated between two readings"
    assert imported([100] * 25) == 0
    assert (bill(room).revision, bill(room).total_cents) == (2, MILL_PAYS)


def test_only_days_whose_readings_have_changed_are_settled_again(room):
    days = [LONG_DAY - timedelta(days=back) for back in (390, 200, 1)]
    for day in days:
        room.trade(day)
    first, _, last = (
        MeterReading(start=room.terms(day).grid.start, minutes=60, energy_kwh=1.0) for day in days
    )
    estimates = [each.model_copy(update={"quality": "estimated"}) for each in (first, last)]
    other_estimates = [each.model_copy(update={"energy_kwh": 2.0}) for each in estimates]
    changed = []
    for readings in (estimates, other_estimates, [first, last], [first, last], estimates):
        room.coordinator.settle(room.now)
        send(room, readings)
        changed.append(list(room.store.unsettled(room.now.wall)))
    ends = [days[0].isoformat(), days[2].isoformat()]
    assert changed == [ends, [], ends, [], []]


def test_the_ledger_explains_an_income_that_is_less_than_the_fees():
    """Two sites buy and one sells, so a third of the awarded energy comes from the grid."""
    room = Room(("mill", "farm", "shop"))
    room.trade(LONG_DAY)
    for site in room.sign:
        room.meter(site, LONG_DAY)
    bill(room)
    (line,) = Accounts.of(room.store, BillingPeriod.of(KEY, KEY)).ledger
    assert [line[f"{key}_cents"] for key in ("fees", "other_income", "income")] == [
        3750,
        -1250,
        2500,
    ]
