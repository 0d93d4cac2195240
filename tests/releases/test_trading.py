"""A release's daemons and today's share a market on Mosquitto, from the invitation to the bills."""

import asyncio
import json
import statistics
from pathlib import Path

import psutil
import pytest

from tests import small
from tests.brokers import Mosquitto
from tests.releases.comparison import differences
from tests.releases.daemons import Daemons, output_of, package_of
from tests.releases.installation import InstallationError, install, is_in_history
from tieline_lab.demo.community import open_community
from tieline_lab.faults.schedule import ScheduledFault
from tieline_lab.simulator.configs import COORDINATOR
from tieline_lab.simulator.weather import Weather
from tieline_lab.simulator.world import World

RELEASED_DAEMONS = {
    "new sites with the released coordinator": lambda sites: [COORDINATOR],
    "a released and a new site with the new coordinator": lambda sites: sites[:1],
}


@pytest.fixture(scope="session")
def installation(release, tool, missing_tool, tmp_path_factory):
    git = tool("git")
    if not is_in_history(git, release.commit):
        pytest.skip(f"commit {release.name} is not in this checkout's git history")
    try:
        return install(git, release.commit, tmp_path_factory.mktemp("release"))
    except InstallationError as error:
        missing_tool(str(error))


@pytest.fixture
def address(tool, tmp_path):
    with Mosquitto(tool("mosquitto"), tmp_path / "broker") as broker:
        yield "127.0.0.1", broker.port


@pytest.fixture
async def town(release, address, tmp_path):
    async with open_community(World(release.case(), Weather(0)), tmp_path, address) as made:
        yield made


async def source_of(town, daemon):
    """Where the running daemon's interpreter, with its environment, finds the daemon's package."""
    process = psutil.Process(town.processes[daemon].pid)
    script = f"import {package_of(daemon)} as package; print(package.__file__)"
    words = process.cmdline()[0], "-P", "-c", script
    return Path((await output_of(*words, env=process.environ(), cwd=process.cwd())).strip())


def final_statements(answer, market):
    return [s for s in answer["statements"] if s["market"] == market and not s["provisional"]]


def complaints(daemons, name):
    """A message may expire on its way, because simulated time runs fast."""
    lines = [line for line in daemons.log(name).splitlines() if "expired" not in line]
    return [line for line in lines if "dropped" in line or "Traceback" in line]


@pytest.mark.parametrize("mix", RELEASED_DAEMONS)
async def test_released_and_new_daemons_trade_through_to_final_bills(
    release, installation, town, mix
):
    sites, released = release.sites, RELEASED_DAEMONS[mix](release.sites)
    world, daemons = town.world, Daemons(town)
    grid = world.case.terms.grid
    market = grid.label
    for name in released:
        town.programs[name] = installation.program(name)
        town.documents[name] = release.config(name, town)
    await town.start()
    sources = await asyncio.gather(*(source_of(town, name) for name in release.daemons))
    for name, source in zip(release.daemons, sources, strict=True):
        assert source.is_relative_to(installation.folder) == (name in released), source

    def has_ended(status):
        first = status["markets"][0]
        return first["state"] == "no trade" or sorted(first["acknowledged"]) == sorted(sites)

    await daemons.until(COORDINATOR, "status", has_ended)
    day = await daemons.json(COORDINATOR, f"days/{market}")
    assert day["state"] == "cleared"
    for site in sites:
        status = await daemons.json(site, "status")
        (held,) = (each for each in status["days"] if each["market"] == market)
        assert (held["award"], held["run"]) == ("cleared", day["run"])

    followed_the_signal = set()
    while world.now < grid.end:
        await town.tick()
        for site in set(sites) - followed_the_signal:
            status = await daemons.json(site, "status")
            assert status.get("rolling") is None, "a site that is billed on its award keeps to it"
            if status["mode"] == "market":
                followed_the_signal.add(site)
    assert followed_the_signal == set(sites)
    assert world.violations == []

    answer = await daemons.until(
        COORDINATOR, "statements", lambda each: len(final_statements(each, market)) == len(sites)
    )
    for bill in final_statements(answer, market):
        site = bill["site"]
        assert bill["fee_cents"] > 0, "the fee is paid on energy that is shared between sites"
        assert bill["metered_kwh"] == pytest.approx(bill["awarded_kwh"], abs=2.0)
        received = await daemons.until(
            site, "statements", lambda each: final_statements(each, market)
        )
        (copy,) = final_statements(received, market)
        fields = json.loads(release.answers(site)["statements"])["statements"][0]
        assert differences({key: bill[key] for key in fields}, copy) == []

    for name in release.daemons:
        assert complaints(daemons, name) == [], name


async def test_a_released_site_is_balanced_by_a_new_one_and_saves(installation, address, tmp_path):
    """The school's load is above its forecast, which only its heartbeats can show.

    The connection has a limit, and the mill's generator can stop. The school must not notice.
    """
    document = small.document("mill", "school")
    document["market"] |= {"buy_per_mwh": 200.0, "sell_per_mwh": 40.0, "settlement": "metered"}
    document["microgrids"][0] |= {"load": {"forecast_kw": 100.0}, "batteries": []}
    document["microgrids"][0]["generators"][0] |= {
        "can_stop": True,
        "min_kw": 50.0,
        "initial_kw": 200.0,
    }
    document["market"]["import_limit_kw"] = 150.0
    world = World(small.case(document), Weather(0))
    world.add_fault(ScheduledFault(site="school", device="load", load_kw=130.0))
    grid = world.case.terms.grid
    async with open_community(world, tmp_path, address) as town:
        daemons, school = Daemons(town), town.documents["school"]
        town.programs["school"] = installation.program("school")
        school["market"] = {k: v for k, v in school["market"].items() if k != "settlement"}
        await town.start()
        assert (await source_of(town, "school")).is_relative_to(installation.folder)
        await daemons.until(
            COORDINATOR, "status", lambda s: len(s["markets"][0]["acknowledged"]) == 2
        )

        def has_heard_both(status):
            heard = [each["heard_at"] for each in status["sites"].values()]
            return heard == [status["at"]] * 2

        from_the_grid_kw = []
        while world.now < grid.end:
            await town.tick()
            status = await daemons.until(COORDINATOR, "status", has_heard_both)
            if world.main_grid_kw is not None:
                from_the_grid_kw.append(abs(world.main_grid_kw))
            if world.now == grid.start_of(3):
                assert status["balancing"]["sites"] == ["mill"]
        # Simulated time outruns the broker, and a late price can cost a step 10 of the 30 kW.
        assert min(from_the_grid_kw) < 5
        assert statistics.mean(from_the_grid_kw) < 15
        answer = await daemons.until(
            "school", "statements", lambda a: final_statements(a, grid.label)
        )
        (copy,) = final_statements(answer, grid.label)
        bills = final_statements(await daemons.json(COORDINATOR, "statements"), grid.label)
        (bill,) = (each for each in bills if each["site"] == "school")
        assert (
            copy["energy_cents"] + copy["fee_cents"] == copy["total_cents"] == bill["total_cents"]
        )
        assert (copy["deviation_cents"], copy["fee_cents"] > 0) == (0, True)
        assert bill["saving_cents"] > 0.3 * bill["grid_only_cents"]
        assert world.violations == []
        for name in town.documents:
            assert complaints(daemons, name) == [], name
