"""From a faulty tie meter to the statement, through the real site and coordinator."""

from dataclasses import replace
from datetime import timedelta

import pytest

from tests.small import START
from tests.system.memory import Town
from tieline_lab.faults.schedule import ScheduledFault

pytestmark = pytest.mark.slow


def billed(**fault):
    town = Town()
    town.run(30)
    if fault:
        town.world.add_fault(ScheduledFault(site="mill", device="tie", **fault))
    town.operate(4.5)
    return town, dict(town.coordinator_store.statements(town.market, town.market))["mill"]


def test_a_sound_meter_gives_a_final_statement():
    town, statement = billed()
    assert (statement.provisional, statement.note) == (False, "")
    assert not town.alarms().keys() & {"bills", "readings:mill"}


@pytest.mark.parametrize(
    ("fault", "words"),
    [({"reversed": True}, "reversed"), ({"reading_scale": 0.001}, "scale"), ({"frozen": True}, "")],
)
def test_a_faulty_tie_meter_gives_a_provisional_statement_and_alarms(fault, words):
    town, statement = billed(**fault)
    assert statement.provisional
    assert "the tie meter" in statement.note
    assert words in statement.note
    assert {"bills", "readings:mill"} <= town.alarms().keys()


@pytest.mark.parametrize(("shift", "lasts"), [(timedelta(days=3), 2), (timedelta(hours=-2), 14)])
def test_a_wrong_clock_holds_the_steps_that_it_touched_and_no_others(shift, lasts):
    """Only the mill's clock is wrong, for `lasts` cycles of five minutes."""
    town = Town()
    town.run(30)
    town.operate(1.25)
    mill = town.sites["mill"]
    cycle = mill.cycle
    mill.cycle = lambda now, polls: cycle(replace(now, wall=now.wall + shift), polls)
    mill.forward = lambda *_: None  # The control room takes no message with such a time.
    town.operate(lasts / 12)
    del mill.cycle, mill.forward
    town.operate(3.25 - lasts / 12)

    store = town.coordinator_store
    statement = dict(store.statements(town.market, town.market))["mill"]
    assert (statement.provisional, "clock jumped" in statement.note) == (True, True)
    sql = "SELECT quality FROM readings WHERE site = 'mill' AND start_s >= ? ORDER BY start_s"
    qualities = [each for (each,) in store.database.query(sql, (START.timestamp(),))]
    assert (qualities[0], qualities[3:]) == ("measured", ["measured"])
