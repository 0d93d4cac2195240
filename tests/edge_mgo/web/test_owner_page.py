import threading
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from playwright.async_api import expect

from adapters.host.service import Addresses
from edge_mgo.config import OwnerPageSettings, SiteConfig
from edge_mgo.control.meters.screening import Polled
from edge_mgo.market.schedules import Schedule
from edge_mgo.planning.plan import Plan
from edge_mgo.planning.start import Start
from edge_mgo.records.overriding import Overriding
from edge_mgo.records.planned import Planned
from edge_mgo.records.store import Store
from edge_mgo.site import Site
from edge_mgo.status import conditions, status_of
from edge_mgo.web import serve_page
from tests.browsing import (
    answer,
    browser_tab,
    client_of,
    fits_a_phone,
    values_at,
    wait_until_painted,
)
from tieline_core.alarm_history import Episode
from tieline_core.alarm_kinds import SITE
from tieline_core.alarms import revised
from tieline_core.messages import Statement
from tieline_core.reading import Reading
from tieline_core.timekeeping import Now

SIX = datetime(2025, 10, 26, 5, tzinfo=UTC)
"""06:00 in Berlin, seven hours into a day of 25."""
TOKEN = "a-token-of-twenty-or-more"
ENGINE = "<b>engine</b>"
READINGS = {
    "tie": Reading(48.0),
    ENGINE: Reading(60.0),
    "battery": Reading(0.0, soc=0.5),
    "flexible_load": Reading(-8.0),
}
CONFIG = {
    "name": "mill",
    "tie_limit_kw": 500.0,
    "horizon": {"timezone": "Europe/Berlin"},
    "market": {"buy_per_mwh": 100.0, "sell_per_mwh": 60.0, "currency": "EUR"},
    "generators": [{"name": ENGINE, "max_kw": 200.0, "cost_per_mwh": 150.0}],
    "batteries": [{"capacity_kwh": 1000.0, "charge_kw": 50.0, "discharge_kw": 50.0}],
    "flexible_load": {"raise_kw": 20.0, "lower_kw": 20.0},
    "devices": {
        name: {"address": "tcp://127.0.0.1:1", "profile": "sunspec", "unit": unit, "revert_s": 1800}
        for unit, name in enumerate(READINGS, 1)
    },
}


class Mill:
    """A site that is fed readings by hand; its devices are never opened."""

    def __init__(self, **control):
        self.config = SiteConfig.model_validate(CONFIG | {"control": control})
        self.store = Store(None)
        self.site, self.now = Site(self.config, "one", self.store.saved()), Now(SIX, 0.0)

    def run_for_an_hour(self, every_minutes=5):
        for minutes in range(0, 61, every_minutes):
            self.now = Now(SIX + timedelta(minutes=minutes), 60.0 * minutes)
            self.poll()
        return self

    def poll(self, **instead):
        polls = {name: Polled(each, self.now.monotonic_s) for name, each in READINGS.items()}
        self.site.cycle(self.now, polls | instead)
        self.store.keep([*self.site.drain().records])

    def plan_from_half_past_six(self):
        return self.plan(7, 0.5, 55)

    def plan(self, step, hours_left, engine_kw):
        grid = self.config.horizon.day_at(SIX).from_step(step)
        flat = np.ones(grid.steps)
        terms = self.config.market.terms(grid, 100 * flat, 60 * flat).alone()
        levels, ones = terms.scenarios.levels(1), np.ones(terms.shape)
        swing_kw = 10 * levels[:, None] * ones
        plan = Plan(
            terms=terms,
            levels=levels,
            hours=np.r_[hours_left, flat[1:]],
            load_kw=100 + swing_kw,
            available_kw={},
            soc_initial={"battery": 0.5},
            power_kw={
                ENGINE: engine_kw + swing_kw,
                "battery": 0 * ones,
                "flexible_load": -5 * ones,
            },
            trade_kw=50 * ones,
            unserved_kw=0 * ones,
            prices_per_mwh=terms.midpoint,
            solver="by hand",
        )
        made = SIX + timedelta(minutes=30)
        schedule = Schedule(market="2025-10-26", run=0, made=made, start=Start(), plan=plan)
        self.store.keep([schedule, Planned(schedule, self.config.plant)])
        return self

    def bill(self, market="2025-10-25", note=""):
        amounts = {"energy_cents": 1200, "fee_cents": 30, "deviation_cents": 4, "total_cents": 1234}
        amounts |= {"grid_only_cents": 1500, "saving_cents": 266, "note": note}
        day = {"market": market, "revision": 1, "provisional": True, "currency": "EUR"}
        self.store.keep([Statement.at(SIX, **day, **amounts, awarded_kwh=1.0, metered_kwh=1.5)])
        return self

    def status(self):
        alarms = revised([], conditions(self.site, self.now, {}), self.now.wall, SITE)
        return status_of(self.site, self.now, "connected", alarms, Addresses())

    def page(self, **keys):
        settings = OwnerPageSettings(port=0, **keys)
        overriding = Overriding(self.site.controller.overrides, self.store, lambda: self.now)
        return serve_page(settings, self.site, self.store, self.status, overriding, self.history)

    def history(self, _):
        return [Episode(**dict(alarm)) for alarm in self.status().alarms]


@pytest.fixture
def token_file(tmp_path):
    (tmp_path / "web.token").write_text(TOKEN)
    return tmp_path / "web.token"


async def test_a_day_sets_the_plan_beside_the_measurements():
    mill = Mill().run_for_an_hour()
    mill.plan_from_half_past_six()
    async with client_of(mill.page()) as client:
        _, day = await answer(client, "/api/v1/days/2025-10-26")
        _, days = await answer(client, "/api/v1/days")
        assert (await answer(client, "/api/v1/days/2025-10-01"))[0] == 404
        assert (await answer(client, "/api/v1/status", "POST"))[0] == 405
    assert (days["markets"][0], days["markets"][-1]) == ("2025-10-19", "2025-10-27")
    engine, flexible = day["power_kw"][ENGINE], day["power_kw"]["flexible_load"]
    assert engine["actual"] == [None] * 84 + [60] * 12 + [None] * 204
    assert [engine[key][0] for key in ("low", "planned", "high")] == [45, 55, 65]
    assert (flexible["planned"][0], flexible["actual"][84]) == (-5, -8)
    assert day["plan"]["edges_s"][0] == SIX.timestamp() + 1800
    assert (
        day["plan"]["cost"]["energy"]
        == mill.store.schedule("2025-10-26").plan.cost(mill.config).energy
    )
    assert day["running_cost"] == pytest.approx(0.06 * 150)


async def test_a_new_plan_leaves_the_earlier_steps_on_the_page_and_its_costs_add_up():
    mill = Mill().plan(0, 1.0, 20).plan_from_half_past_six()
    async with client_of(mill.page()) as client:
        _, day = await answer(client, "/api/v1/days/2025-10-26")
    assert day["whole_day"]["power_kw"][ENGINE]["planned"] == [20] * 7 + [55] * 18
    assert day["whole_day"]["soc"]["battery"]["planned"] == [0.5] * 26
    assert day["prices_per_mwh"] == {"buy": [100] * 25, "sell": [60] * 25}
    cost, cents = day["plan"]["cost"], day["plan"]["cost_cents"]
    assert cents["energy"] + cents["reserve"] == cents["expected"] == round(100 * cost["expected"])


@pytest.mark.parametrize("cycle_minutes", [5, 15])
async def test_savings_are_against_the_grid_with_the_plant_at_rest(cycle_minutes):
    """Without its plant the mill would buy 52 kWh more at 0.10, and save 60 kWh of fuel at 0.15."""
    mill = Mill(cycle_s=60.0 * cycle_minutes).run_for_an_hour(cycle_minutes)
    mill.plan(0, 1.0, 20).bill().bill("2025-09-30")
    async with client_of(mill.page()) as client:
        _, saved = await answer(client, "/api/v1/savings")
    plant = {"bill_cents": 520, "running_cents": -900, "hours": 1.0}
    assert saved["today"] == plant | {"sharing_cents": None, "total_cents": -380}
    assert saved["month"] == plant | {"sharing_cents": 266, "total_cents": -114}


async def test_statements_export_as_safe_csv():
    mill = Mill().bill(note="=1+1").bill("2025-09-30")
    async with client_of(mill.page()) as client:
        async with client.get("/api/v1/statements.csv?from=2025-10-01&decimal=,") as response:
            _, row = (await response.text("utf-8-sig")).splitlines()
        for query in ("from=1.10.2025", "decimal=x", "site=a", "from=2025-10-02&to=2025-10-01"):
            assert (await answer(client, f"/api/v1/statements.csv?{query}"))[0] == 400
    assert row == "2025-10-25;1;yes;EUR;1,0;1,5;12,00;0,30;0,04;0,00;0,00;12,34;15,00;2,66;'=1+1"


async def test_steering_needs_the_config_a_login_and_the_pages_own_origin(token_file):
    with pytest.raises(ValueError, match="needs a token_file"):
        OwnerPageSettings(allow_overrides=True)
    mill, login = Mill(), {"Authorization": f"Bearer {TOKEN}"}
    out = {"asset": "battery", "kind": "out", "for": "1h"}

    async def post(headers, body=out):
        return (await answer(client, "/api/v1/overrides", "POST", json=body, headers=headers))[0]

    async def end(headers):
        return (await answer(client, "/api/v1/overrides/1", "DELETE", headers=headers))[0]

    async with client_of(mill.page(token_file=token_file)) as client:
        assert (await post(login), await end(login)) == (403, 403)
    async with client_of(mill.page(token_file=token_file, allow_overrides=True)) as client:
        foreign = login | {"Sec-Fetch-Site": "cross-site"}
        assert [await post({}), await post(foreign), await post(login, [])] == [401, 403, 400]
        assert mill.store.saved().overrides == []
        assert await post(login) == 201
        (stored,) = mill.store.saved().overrides
        assert (stored.end, stored.by) == (SIX + timedelta(hours=1), "the page's user at 127.0.0.1")
        assert [await end(headers) for headers in ({}, foreign, login, login)] == [
            401,
            403,
            200,
            404,
        ]
    assert mill.store.saved().overrides[0].ended


async def test_an_owner_logs_in_and_sets_and_ends_an_override(tool, token_file):
    mill = Mill().run_for_an_hour()
    page = mill.page(token_file=token_file, allow_overrides=True)
    async with browser_tab(tool("chromium")) as tab, page as url:
        await tab.goto(url)
        await tab.locator("input[type=password]").fill(TOKEN)
        await tab.keyboard.press("Enter")
        await tab.get_by_role("button", name="Override battery").click()
        await tab.locator("#kind").select_option("backup")
        await tab.locator("#value").fill("99")
        await tab.locator("#note").fill("<i>storm</i>")
        await tab.locator("#proceed").click()
        await expect(tab.locator("#refusal")).to_contain_text("up to 90 %, not to 99 %")
        await tab.locator("#value").fill("80")
        await tab.locator("#proceed").click()
        await expect(tab.locator("#overrides")).to_contain_text("80 % until Sun")
        await expect(tab.locator("#overrides")).to_contain_text("11:00 (<i>storm</i>)")
        assert mill.site.controller.overrides.backup_soc == {"battery": 0.8}
        await tab.get_by_role("button", name="End", exact=True).click()
        await tab.locator("#proceed").click()
        await expect(tab.locator("#overrides")).to_be_hidden()
    assert mill.site.controller.overrides.standing == []


async def test_the_disk_is_never_read_on_the_control_loop(monkeypatch):
    mill, threads = Mill(), []
    query = mill.store.database.query

    def watched(*arguments):
        threads.append(threading.current_thread())
        return query(*arguments)

    monkeypatch.setattr(mill.store.database, "query", watched)
    async with client_of(mill.page()) as client:
        for path in ("status", "days", "days/2025-10-26", "statements", "savings"):
            assert (await answer(client, f"/api/v1/{path}"))[0] == 200
    assert threads
    assert threading.current_thread() not in threads


async def test_an_owner_sees_a_new_site_then_its_day_then_a_fault(tool):
    mill = Mill()
    async with browser_tab(tool("chromium")) as tab:
        async with mill.page() as url:
            await tab.goto(url)
            await expect(tab.locator("#devices")).to_contain_text("No device has been polled")
            await expect(tab.locator("#statements")).to_contain_text("No statements yet")
            await expect(tab.locator("#state")).to_contain_text("no plan")

            mill.run_for_an_hour().plan_from_half_past_six().bill()
            await tab.reload()
            await expect(tab.locator("#statements")).to_contain_text("12.34 EUR15.00 EUR2.66 EUR")
            await expect(tab.locator("#costs")).to_contain_text("9.00 EUR")
            await expect(tab.locator(".sources")).to_have_text(f"Grid48 kW{ENGINE}60 kW")
            await expect(tab.locator(".sinks")).to_have_text("Flexible load8 kWLoad100 kW")
            await expect(tab.locator("#savings tfoot")).to_have_text("Saved-3.80-1.14")
            await expect(tab.get_by_role("button", name="Override")).to_have_count(0)
            async with tab.expect_download() as download:
                await tab.get_by_role("link", name="Export CSV").click()
            assert ",12.34," in (await (await download.value).path()).read_text()
            engine = tab.locator("#charts .card", has_text=ENGINE)
            await wait_until_painted(tab, engine, "plan", "actual")
            assert (await values_at(engine, 7.8 / 25))[1:] == ["45 to 65", "55", "60"]
            charge = tab.locator("#charts .card", has_text="% charge")
            assert (await values_at(charge, 7.75 / 25))[2:] == ["50", "50"]

            mill.poll(tie=Polled(error="timed out"))
            await expect(tab.locator("#alarms")).to_contain_text("tie gives no reading: timed out")
            await expect(tab.locator("#alarms code").first).to_have_text("override out")
            await tab.get_by_text("Alarm history").click()
            await expect(tab.locator("#history")).to_contain_text("tie gives no reading")
            assert await fits_a_phone(tab)
            assert await tab.locator("#history ul").evaluate("e => e.scrollWidth <= e.clientWidth")
            await tab.locator(".charge").scroll_into_view_if_needed()
            await expect(tab.locator(".charge")).to_be_in_viewport(ratio=1)
        await expect(tab.locator("#trouble")).to_contain_text("No answer from edge-mgo")
