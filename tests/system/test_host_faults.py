"""Faults of the machine that a daemon runs on: its clock, its disk and its solver."""

import os
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import psutil
import pytest

from tests import small
from tieline_lab.simulator.configs import COORDINATOR


async def test_control_goes_on_through_1970_a_leap_and_a_step_back(build):
    live = await build("mill")
    town, mill = live.town, live.world.sites["mill"]
    town.clock_error = datetime(1970, 1, 2, tzinfo=UTC) - small.START
    await live.start()
    await live.run_until_idle()
    assert (live.site("mill").mode, mill.batteries["battery"].setpoint_kw) == ("no plan", 0)
    assert "not set" in live.alarms("mill")["clock"]
    assert {market.state for market in live.coordinator_status().markets} <= {"not open"}

    town.clock_error = timedelta()
    await live.cycle()
    assert "jumped" in live.alarms("mill")["clock"]
    await live.run(60)
    assert (live.site("mill").mode, "clock" in live.alarms("mill")) == ("own rule", False)

    town.clock_error = timedelta(minutes=-2)
    await live.cycle()
    await live.run(20)
    town.clock_error = timedelta(minutes=40)
    await live.run(5)
    assert mill.batteries["battery"].commanded
    town.clock_error = timedelta()
    await live.run(10)
    await live.until(live.day)
    while live.world.now < live.world.case.terms.grid.end:
        await live.tick()
    counted_kwh = np.subtract(*mill.tie.counters_kwh)
    await live.run(20)

    def statements():
        with live.store(COORDINATOR) as store:
            return store.statements(live.market, live.market)

    await live.until(statements)
    ((_, statement),) = statements()
    assert statement.metered_kwh == pytest.approx(counted_kwh, abs=0.01)
    assert (statement.provisional, "clock jumped" in statement.note) == (True, True)
    assert live.world.violations == []


@pytest.mark.parametrize(("day", "hours"), [((2024, 3, 31), 23), ((2024, 10, 27), 25)])
async def test_a_clock_change_day_on_a_host_in_another_zone(build, monkeypatch, day, hours):
    """The coordinator also starts long after the market's hour."""
    monkeypatch.setenv("TZ", "Pacific/Auckland")
    document, start = small.document("school"), datetime(*day, tzinfo=ZoneInfo("Europe/Berlin"))
    document["horizon"] = {"start": start, "timezone": "Europe/Berlin"}
    document["market"] |= {"buy_per_mwh": 100.0, "sell_per_mwh": 50.0}
    live = await build(document=document)
    await live.start()
    assert await live.traders() == ["school"]
    assert (await live.bills())["school"].metered_kwh == pytest.approx(80 * hours, abs=0.01)
    next_day = (start + timedelta(days=1)).date().isoformat()
    assert await live.traders(next_day) == ["school"]
    assert live.day(next_day).terms.grid.steps == 24


async def test_a_full_disk_raises_an_alarm_and_loses_nothing(build):
    live = await build("mill")
    await live.start()
    daemons = [psutil.Process(process.pid) for process in live.processes.values()]
    unlimited = daemons[0].rlimit(psutil.RLIMIT_FSIZE)
    await live.traders()
    for daemon in daemons:
        daemon.rlimit(psutil.RLIMIT_FSIZE, (1, unlimited[1]))
    await live.run(130)
    await live.until(lambda: all("disk" in live.alarms(name) for name in live.processes))
    assert live.world.sites["mill"].batteries["battery"].commanded
    for daemon in daemons:
        daemon.rlimit(psutil.RLIMIT_FSIZE, unlimited)
    counters = live.world.sites["mill"].tie.counters_kwh
    assert (await live.bills())["mill"].metered_kwh == pytest.approx(
        np.subtract(*counters), abs=0.01
    )
    assert "disk" not in live.alarms("mill")


async def test_a_truncated_database_is_set_aside_and_the_award_comes_again(build):
    live = await build("mill", "farm")
    await live.start()
    await live.traders()
    await live.run(30)
    await live.stop("mill")
    os.truncate(live.state_folder("mill") / "site.sqlite", 3000)
    await live.start("mill")
    assert "damaged" in live.alarms("mill")["disk"]
    assert [path for path in live.state_folder("mill").iterdir() if path.stat().st_size == 3000]
    assert await live.traders() == ["mill", "farm"]
    await live.until(lambda: (s := live.schedule("mill")) and s.run == live.day().run)
    agreed_kw = live.day().sites["mill"].trade_kw
    assert live.schedule("mill").plan.trade_kw == pytest.approx(agreed_kw, abs=1.0)


async def test_control_goes_on_while_the_solver_hangs_and_then_crashes(build):
    live = await build("mill")
    live.documents["mill"]["control"] |= {"planning_timeout_s": 15.0, "solver": "ecos"}
    live.documents["mill"]["horizon"] = live.documents["mill"]["horizon"] | {
        "start": small.START - timedelta(hours=4)
    }
    await live.start("mill")
    await live.until(lambda: live.workers("mill"))
    (hung,) = live.workers("mill")
    hung.suspend()
    await live.run(15, wait_until_idle=False)
    assert (live.site("mill").mode, live.world.sites["mill"].batteries["battery"].commanded) == (
        "no plan",
        True,
    )
    await live.until(lambda: "did not answer" in live.alarms("mill").get("planner", ""))
    await live.until(lambda: live.workers("mill"))
    live.workers("mill")[0].kill()
    await live.until(lambda: "died" in live.alarms("mill").get("planner", ""))
    await live.until(lambda: live.site("mill").mode == "own rule" and not live.workers("mill"))
    assert (hung.is_running(), "planner" in live.alarms("mill")) == (False, False)
    await live.until(lambda: live.schedule("mill"))
    assert live.schedule("mill").plan.solver == "clarabel"


async def test_late_prices_are_waited_for_and_then_a_stated_fallback_is_flagged(build, tmp_path):
    document = small.document("school")
    live = await build(document=document)
    (tmp_path / "prices").mkdir()
    spot = {"spot": "prices", "surcharge_per_mwh": 40.0}
    room = live.documents[COORDINATOR]
    room["market"] = {"buy_per_mwh": spot, "sell_per_mwh": 10.0, "fallback_buy_per_mwh": 222.0}
    room["timetable"] = {"opens_at": "08:30", "wait_for_prices_minutes": 60}
    await live.start()
    await live.traders()
    assert "fallback_buy_per_mwh" in await live.alarm(COORDINATOR, f"fallback:{live.market}")
    assert live.day().terms.buy_per_mwh.tolist() == [222] * 4

    await live.run(50)
    tomorrow = live.coordinator_status().markets[1].market
    assert "retrying" in await live.alarm(COORDINATOR, f"prices:{tomorrow}")
    rows = [f"2025-03-03T{hour}:00Z,{hour}" for hour in range(12, 16)]
    (tmp_path / "prices" / "late.csv").write_text("\n".join(["time,price (EUR/MWh)", *rows]))
    await live.run(10)
    await live.traders(tomorrow)
    day = live.day(tomorrow)
    assert (day.terms.buy_per_mwh.tolist(), day.fallback) == ([52, 53, 54, 55], None)
