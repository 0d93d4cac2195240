"""Faults in the market, with real processes on Mosquitto."""

import asyncio
import json
import shutil
import signal
from datetime import timedelta

import numpy as np
import pytest

from pso_coordinator.runtime.store import Store as RoomStore
from tests import small
from tests.brokers import SecuredMosquitto
from tieline_core.messages import MAX_BYTES, Award
from tieline_lab.simulator.configs import COORDINATOR

SITES = ["mill", "farm", "school"]
# These deadlines run in real seconds, and a sound site must meet them on a busy machine.
JOIN_S, ROUND_S = 8.0, 20.0


async def test_reserve_is_shared_and_no_cost_or_plant_parameter_crosses_the_broker(build):
    live = await build(scenario=6)
    dear = live.world.case.terms.grid_buy[6].tolist()
    live.documents[COORDINATOR]["actual_buy_per_mwh"] = dear
    listener = await live.client("#")
    await live.start()
    assert await live.traders() == SITES
    await live.tick()
    awarded = {name: seat.trade_kw[6] for name, seat in live.day().sites.items()}

    def flows_are_awarded():
        step = live.world.case.terms.grid.index_at(live.world.now)
        return all(
            abs(
                site.load.power_kw
                - sum(m.setpoint_kw if m.commanded else m.power_kw for m in site.suppliers.values())
                - awarded[name][step]
            )
            < 0.5
            for name, site in live.world.sites.items()
        )

    await live.until(flows_are_awarded)
    statements = await live.bills()
    with live.store(COORDINATOR) as store:
        for name in SITES:
            metered = store.metered(name, live.world.case.terms.grid).energy_kwh
            assert metered == pytest.approx(awarded[name], abs=2.0)
            assert statements[name].metered_kwh == pytest.approx(metered.sum(), abs=0.01)

    said = {}
    while len(listener.messages):
        message = await anext(listener.messages)
        if "/up/" in message.topic.value:
            said.setdefault(message.topic.value.split("/")[-1], []).append(
                json.loads(message.payload)
            )
    header = {"version", "market", "run", "round", "sent", "expires"}
    fields = {kind: {key for each in seen for key in each} - header for kind, seen in said.items()}
    balancing = {"reclears", "wants_clearing", "curve", "step_kwh", "allowance"}
    assert not any(each[key] for each in said["presence"] for key in balancing)
    assert fields | {"statement-ack": {"revision"}} == {
        "join": {"tie_limit_kw", "wants_turn"},
        "bid": {"trade_kw", "standing"},
        "ack": {"refusal"},
        "presence": {"instance", "holds", "refused", "level", "tie_kw", "alarms", *balancing},
        "readings": {"readings", "doubts"},
        "statement-ack": {"revision"},
    }
    traffic = json.dumps(said)
    for secret in ("diesel", "battery", "flexible", "cost", "soc", " 83.25,", " 21.5,", " 17.5,"):
        assert secret not in traffic


async def test_a_site_that_dies_mid_round_plans_alone_and_is_back_the_next_day(build):
    live = await build()
    live.documents[COORDINATOR]["deadlines"] |= {"round_s": ROUND_S}
    death = await live.in_round(3, lambda: live.stop("mill", kill=True))
    await live.start()
    await death
    assert await live.traders() == ["farm", "school"]
    assert live.day().converged
    await live.start("mill")
    await live.traders()
    await live.tick()
    assert live.site("mill").mode == "own rule"
    assert "grid prices" in (await live.bills())["mill"].note
    assert await live.traders(live.coordinator_status().markets[0].market) == SITES


async def test_the_others_clear_without_a_site_that_is_absent_or_slow(build):
    live = await build()
    live.documents[COORDINATOR]["deadlines"] |= {"join_s": JOIN_S, "round_s": ROUND_S}

    async def stall():
        live.workers("farm")[0].suspend()

    slowness = await live.in_round(3, stall)
    await live.start(COORDINATOR, "mill", "farm")
    await slowness
    assert await live.traders() == ["mill"]
    seats = live.day().sites
    assert (seats["school"].left_out, "did not bid" in seats["farm"].left_out) == (
        "did not join",
        True,
    )


async def test_the_market_outlasts_a_broker_that_restarts_in_round_3_and_then_hangs(build, broker):
    live = await build("mill", "farm")

    async def restart():
        broker.stop()
        broker.start()
        broker.process.send_signal(signal.SIGSTOP)  # It takes connections, and answers none.

    outage = await live.in_round(3, restart)
    await live.start()
    await outage
    await live.until(
        lambda: (
            "broker" in live.alarms(COORDINATOR) and "did not answer" in live.site("mill").broker
        )
    )
    broker.process.send_signal(signal.SIGCONT)
    assert (await live.traders(), live.day().converged) == (["mill", "farm"], True)


async def test_a_coordinator_killed_mid_market_or_before_sending_awards_takes_up_again(build):
    live = await build("mill", "farm")
    death = await live.in_round(3, lambda: live.stop(COORDINATOR, kill=True))
    await live.start()
    await death
    await live.start(COORDINATOR)
    assert (await live.traders(), live.day().converged) == (["mill", "farm"], True)

    # What a kill between storing and sending leaves: a result that no site has heard of.
    await live.stop(COORDINATOR, kill=True)
    day, store = live.day(), RoomStore(live.state_folder(COORDINATOR))
    day.run = store.next_run(0)
    for seat in day.sites.values():
        seat.acknowledged = False
    store.keep_result(day)
    store.close()
    await live.start(COORDINATOR)
    await live.until(lambda: live.site("mill").days[1].run == day.run)
    await live.until(lambda: live.site("farm").days[1].run == day.run)
    assert await live.traders() == ["mill", "farm"]
    await live.bills()


async def test_a_site_killed_at_noon_resumes_its_plan_with_no_broker(build, broker):
    live = await build("mill", "farm")
    await live.start()
    await live.traders()
    await live.run(130)
    broker.stop()
    await live.stop("mill", kill=True)
    await live.run(10)
    await live.start("mill")
    assert (live.site("mill").mode, live.workers("mill")) == ("own rule", [])
    await live.run(5)
    mill = live.world.sites["mill"]
    assert mill.tie.power_kw == pytest.approx(live.day().sites["mill"].trade_kw[0, 2], abs=0.5)

    while live.world.now < live.world.case.terms.grid.end:
        await live.tick(wait_until_idle=False)
    broker.start()
    await live.until(
        lambda: live.site("mill").broker == live.coordinator_status().broker == "connected"
    )
    metered_kwh = (await live.bills())["mill"].metered_kwh
    assert metered_kwh == pytest.approx(np.subtract(*mill.tie.counters_kwh), abs=0.01)


async def test_stale_faulty_and_flooding_messages_do_not_stop_the_market(build):
    live = await build()
    live.documents[COORDINATOR]["deadlines"] |= {"join_s": JOIN_S}
    client, terms = await live.client(), live.world.case.terms
    old = Award.at(
        small.START - timedelta(days=1), market=live.market, run=2**40, terms=terms, column=1
    ).encode()
    await client.publish(f"{live.prefix}/down/mill/award", old, qos=1, retain=True)

    async def pester():
        await client.publish(f"{live.prefix}/down/mill/award", old)
        await client.publish(f"{live.prefix}/down/farm/invite", b'{"version": 9}')
        await client.publish(f"{live.prefix}/up/school/bid", b"x" * (MAX_BYTES + 1))
        return asyncio.create_task(flood())  # It runs beside the rounds that follow.

    async def flood():
        for number in range(3000):
            await client.publish(f"{live.prefix}/up/school/bid", b"[NaN" * (number % 50))

    pestering = await live.in_round(2, pester)
    await live.start(COORDINATOR, "mill", "farm")
    flooding = await pestering
    await flooding
    assert (await live.traders(), live.day().converged) == (["mill", "farm"], True)
    assert "expired" in live.log_path("mill").read_text()
    assert "version 9" in live.log_path("farm").read_text()
    await live.until(lambda: "malformed" in live.alarms(COORDINATOR).get("messages:school", ""))


async def test_a_cloned_controller_raises_an_alarm_on_both_sides(build):
    live = await build("school")
    await live.start()
    await live.traders()
    live.documents["clone"] = live.documents["school"]
    shutil.copytree(
        live.state_folder("school"),
        live.folder / "site-clone.state",
        ignore=shutil.ignore_patterns("*.sock"),
    )
    await live.start("clone")
    await live.until(lambda: "twin:school" in live.alarms(COORDINATOR), moving=True)
    assert "cloned SD card" in await live.alarm("school", "twin")
    assert "cloned SD card" in await live.alarm("clone", "twin")


async def test_daemons_trade_through_the_secured_broker_and_log_no_secret(build, tool, tmp_path):
    live = await build("school")
    with SecuredMosquitto(tool("mosquitto"), tmp_path / "secured") as secured:
        tables = {"school": secured.enrol("school"), COORDINATOR: secured.coordinator()}
        for name, table in tables.items():
            live.documents[name]["broker"] = table.model_dump(mode="json", exclude_none=True)
        await live.start()
        assert await live.traders() == ["school"]
        assert (await live.bills())["school"].metered_kwh == pytest.approx(320, abs=0.01)
    for name, table in tables.items():
        assert table.password_file.read_text().strip() not in live.log_path(name).read_text()
