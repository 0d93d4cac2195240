"""Today's daemons run on a copy of a release's configs and databases.

The clock stands still at the moment when the release stopped, and the simulated batteries have the
charge that they had then. So no daemon has a reason to plan, meter or settle anything anew.
"""

import asyncio
import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import aiomqtt
import pytest

from tests.brokers import Mosquitto
from tests.releases.comparison import csv_differences, differences
from tests.releases.daemons import PATIENCE_S, Daemons
from tieline_lab.demo.community import open_community
from tieline_lab.simulator.configs import COORDINATOR
from tieline_lab.simulator.weather import Weather
from tieline_lab.simulator.world import World

SIGNAL_PERIOD = timedelta(seconds=5)
LIVE_STATUS = (
    "/addresses/*",
    "/alarms/*/since",
    "/level",
    "/devices/*_kw",
    "/devices/*/soc",
    "/sites/*/heard_at",
    "/sites/*/tie_kw",
    "/sites/*/level",
    "/sites/*/alarms",
)
LIVE_CHECKPOINT = ("checkpoint/*/state/track/setpoints/*",)


@dataclass
class Observed:
    """What today's code gave. All but `bills` are keyed by daemon."""

    answers: dict = field(default_factory=dict)
    status_command: dict = field(default_factory=dict)
    metrics: dict = field(default_factory=dict)
    presence: dict = field(default_factory=dict)
    logs: dict = field(default_factory=dict)
    tables: dict = field(default_factory=dict)
    bills: dict = field(default_factory=dict)


@pytest.fixture(scope="module")
def stored(release, tmp_path_factory):
    """Each daemon's tables as the release left them. Even a reader adds files, hence the copy."""
    folder = tmp_path_factory.mktemp("stored")
    return {
        daemon: tables_in(shutil.copytree(release.state_folder(daemon), folder / daemon))
        for daemon in release.daemons
    }


@pytest.fixture(scope="module")
def today(release, stored, tool, tmp_path_factory):
    folder = tmp_path_factory.mktemp("upgraded")
    for state in map(release.state_folder, release.daemons):
        shutil.copytree(state, folder / state.name)
    with Mosquitto(tool("mosquitto"), folder / "broker") as broker:
        return asyncio.run(observe(release, stored, folder, broker.port))


def stopped_at(release):
    return datetime.fromisoformat(release.status(COORDINATOR)["at"])


async def observe(release, stored, folder, port):
    charges = {
        (site, name): device["soc"]
        for site in release.sites
        for name, device in release.status(site)["devices"].items()
    }
    world = World(release.case(charges), Weather(0), stopped_at(release))
    seen = Observed()
    async with open_community(world, folder, ("127.0.0.1", port)) as town:
        daemons = Daemons(town)
        town.documents |= {name: release.config(name, town) for name in release.daemons}
        await town.tick()

        async def question(name):
            days = stored[name].get("plans") or stored[name]["days"]
            paths = {*release.answers(name), *(f"days/{row['market']}" for row in days)}
            seen.answers[name] = {path: await daemons.text(name, path) for path in paths}
            seen.metrics[name] = await daemons.metrics(name)
            seen.status_command[name] = json.loads(await daemons.command(name, "status", "--json"))

        async with aiomqtt.Client("127.0.0.1", port) as listener:
            prefix = town.documents[COORDINATOR]["broker"]["topic_prefix"]
            await listener.subscribe(f"{prefix}/up/+/presence")
            await town.start(*release.sites)
            # The coordinator sends its signal only when time moves, so it starts a moment early.
            town.clock_error = -SIGNAL_PERIOD
            await town.start(COORDINATOR)
            await daemons.until(COORDINATOR, "status", has_heard_every_site)
            seen.presence = await first_heartbeats(listener, release.sites)
        town.clock_error = timedelta()
        for site in release.sites:
            await daemons.until(site, "status", lambda status: status["mode"] == "market")
        await town.run_until_idle()
        await asyncio.gather(*map(question, release.daemons))
        await town.stop()

        for table in release.bills():
            seen.bills[table] = await daemons.command(COORDINATOR, "bills", "--table", table)
        for name in release.daemons:
            seen.logs[name] = daemons.log(name)
            seen.tables[name] = tables_in(town.state_folder(name))
    return seen


def has_heard_every_site(status):
    return all(site["up"] and site["level"] is not None for site in status["sites"].values())


async def first_heartbeats(listener, sites):
    """Later ones prove nothing, because the coordinator sends again any award that a site lacks."""
    heard = {}
    async with asyncio.timeout(PATIENCE_S):
        while heard.keys() != set(sites):
            message = await anext(listener.messages)
            heard.setdefault(message.topic.value.split("/")[-2], json.loads(message.payload))
    return heard


class Table(list):
    """Rows as dictionaries, with the names of the primary key's columns."""

    def __init__(self, rows, key):
        super().__init__(rows)
        self.key = key

    def by(self, key):
        return {",".join(str(row.get(column)) for column in key): row for row in self}


def tables_in(state_folder):
    tables = {}
    for file in state_folder.glob("*.sqlite"):
        with closing(sqlite3.connect(file)) as database:
            database.row_factory = sqlite3.Row
            names = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
            for (name,) in names.fetchall():
                key = database.execute("SELECT name FROM pragma_table_info(?) WHERE pk", (name,))
                rows = database.execute(f'SELECT * FROM "{name}"')
                tables[name] = Table(map(parsed, rows), [column for (column,) in key])
    return tables


def parsed(row):
    return {
        column: json.loads(cell) if isinstance(cell, str) and cell.startswith("{") else cell
        for column, cell in dict(row).items()
    }


def status_differences(released, today):
    """Alarms are matched by their keys, since the live plant may raise further ones.

    A plan that leaves its agreed trade was an alarm in a healthy site, and is one no longer.
    """
    true_alarms = [each for each in released["alarms"] if "agreed trade" not in each["text"]]
    released = released | {"alarms": true_alarms}
    released, today = (
        status | {"alarms": {alarm["key"]: alarm for alarm in status["alarms"]}}
        for status in (released, today)
    )
    return differences(released, today, LIVE_STATUS)


def test_the_bills_command_prints_the_released_tables(release, today):
    assert release.bills()
    for table, text in release.bills().items():
        assert csv_differences(text, today.bills[table]) == [], table


def test_the_api_gives_the_released_answers(release, today):
    found = []
    for daemon in release.daemons:
        assert release.answers(daemon)
        for path, text in release.answers(daemon).items():
            answer = today.answers[daemon][path]
            if path.endswith(".csv"):
                changes = csv_differences(text, answer)
            else:
                compare = status_differences if path == "status" else differences
                changes = compare(json.loads(text), json.loads(answer))
            found += [f"{daemon}, {path}: {change}" for change in changes]
    assert found == []


def test_the_status_commands_give_the_released_values(release, today):
    for daemon in release.daemons:
        status = release.status(daemon)
        for only_in_the_api in ("today", "next_day"):
            status.pop(only_in_the_api, None)
        assert status_differences(status, today.status_command[daemon]) == [], daemon


def test_every_released_metric_is_given_with_its_type(release, today):
    for daemon in release.daemons:
        assert release.metrics(daemon)
        assert release.metrics(daemon) - today.metrics[daemon] == set(), daemon


def test_every_stored_row_is_intact_after_the_daemons_have_run(release, stored, today):
    """A site writes its checkpoint again, so that row is intact only if it was loaded."""
    live = (*LIVE_CHECKPOINT, f"telemetry/{stopped_at(release).timestamp():.0f},*/mean")
    for daemon, tables in stored.items():
        assert tables
        assert tables.keys() <= today.tables[daemon].keys(), daemon
        for name, table in tables.items():
            rows = today.tables[daemon][name].by(table.key)
            assert differences(table.by(table.key), rows, live, name) == [], daemon


def test_every_stored_award_and_plan_is_loaded(release, stored, today):
    for site in release.sites:
        awards = {row["market"]: row["held"]["award"]["run"] for row in stored[site]["awards"]}
        assert awards
        assert today.presence[site]["holds"] == awards
        plans = {row["market"]: row["schedule"]["made"] for row in stored[site]["plans"]}
        assert plans
        for market, made in plans.items():
            plan = json.loads(today.answers[site][f"days/{market}"])["plan"]
            assert plan, f"{site} has no plan for {market}"
            assert plan["made"] == made
    for row in stored[COORDINATOR]["days"]:
        day = json.loads(today.answers[COORDINATOR][f"days/{row['market']}"])
        assert day["run"] == row["day"]["run"]


def test_no_daemon_reports_a_problem_with_its_stored_state(today):
    for daemon, log in today.logs.items():
        assert "is running" in log
        for complaint in ("unreadable", "no longer fits", "damaged", "Traceback"):
            assert complaint not in log, f"{daemon}:\n{log}"
