"""A site's plans on feeds that behave as the real ones do. Each plan has a new loader."""

from collections import Counter
from datetime import UTC, datetime, timedelta

import pytest

from adapters.tomlfile import validate
from edge_mgo.assets.plant import Plant
from edge_mgo.forecast.outlook import Past
from edge_mgo.planning.inputs import PlanInputs, Task
from edge_mgo.planning.rolling.inputs import read_ahead
from edge_mgo.planning.start import Start
from tests.adapters.series.providers import agile, agile_per_mwh, internet, solcast, sun_kw
from tieline_core.rules import MarketRules
from tieline_core.timegrid import Calendar

CALENDAR = Calendar(timezone="Europe/London", step_minutes=30)
MIDNIGHT = datetime(2025, 6, 9, 23, tzinfo=UTC)
HOUR = timedelta(hours=1)


@pytest.fixture
def net(monkeypatch):
    with internet(monkeypatch, MIDNIGHT) as net:
        yield net


class Site:
    def __init__(self, net, folder, roofs=(), buy=200.0, **keys):
        self.net, self.folder = net, folder
        columns = {"forecast_kw": "pv_estimate", "lower_kw": "pv_estimate10"}
        renewables = [
            {"name": f"pv{n}", "rated_kw": 60.0}
            | {key: {"url": url, "column": column} for key, column in columns.items()}
            for n, url in enumerate(roofs)
        ]
        plant = {"name": "mill", "tie_limit_kw": 400.0, "load": {"forecast_kw": 80.0}} | keys
        self.plant = validate(plant | {"renewables": renewables}, Plant, folder)
        self.rules = validate({"buy_per_mwh": buy, "sell_per_mwh": 5.0}, MarketRules, folder)

    def rolling(self, hour):
        at = self._move_to(hour)
        return read_ahead(*self._inputs(CALENDAR.rolling_horizon(at), {}), self.folder)

    def rest_of_today(self, hour):
        at = self._move_to(hour)
        return self._day_ahead(CALENDAR.horizon(at, CALENDAR.day_at(at).end))

    def tomorrow(self, hour):
        return self._day_ahead(CALENDAR.day_after(CALENDAR.day_at(self._move_to(hour))))

    def _move_to(self, hour):
        self.net.now = MIDNIGHT + hour * HOUR
        return self.net.now

    def _day_ahead(self, horizon):
        inputs, pasts = self._inputs(horizon, None)
        problem, _, warnings = inputs.problem(pasts, self.folder)
        return problem, warnings

    def _inputs(self, horizon, measured):
        at, names = self.net.now, ["load", *(unit.name for unit in self.plant.renewables)]
        task = Task(horizon, CALENDAR.day_at(horizon.start).label, at, Start(), measured=measured)
        inputs = PlanInputs(task, self.plant, CALENDAR, self.rules, None)
        return inputs, dict.fromkeys(names, Past(at))


def each_step(problem, value):
    grid = problem.terms.grid
    return pytest.approx([value(grid.start_of(step)) for step in range(grid.steps)])


@pytest.mark.slow
@pytest.mark.parametrize(("roofs", "hours", "most"), [(1, 48, 7), (1, 36, 9), (2, 48, 8)])
def test_hourly_plans_keep_their_forecast_within_ten_requests_a_day(
    net, tmp_path, roofs, hours, most
):
    server = net.serve(solcast(hours))
    site = Site(net, tmp_path, [f"{server.url}/rooftop_sites/{n}/forecasts" for n in range(roofs)])
    for hour in range(49):
        plans = [site.rolling(hour)]
        if hour % 24 == 14:
            plans += [site.tomorrow(hour), site.rest_of_today(hour)]
        for problem, warnings in plans:
            assert warnings == []
            for band in (problem.bands[f"pv{n}"] for n in range(roofs)):
                assert band.forecast == each_step(problem, sun_kw)
                assert band.lower == pytest.approx(band.forecast / 2)
    assert 6 <= max(Counter(each.at.date() for each in server.requests).values()) <= most


def test_the_download_for_tomorrow_does_not_cost_the_forecast_for_today(net, tmp_path):
    server = net.serve(solcast())
    site = Site(net, tmp_path, [server.url])
    site.tomorrow(-10)
    site.tomorrow(14)
    problem, warnings = site.rest_of_today(15)
    assert (problem.bands["pv0"].forecast, warnings) == (each_step(problem, sun_kw), [])
    assert len(server.requests) == 2


@pytest.mark.parametrize("kind", ["rolling", "rest_of_today"])
def test_a_first_start_in_the_morning_plans_on_a_forecast_that_begins_then(net, tmp_path, kind):
    site = Site(net, tmp_path, [net.serve(solcast()).url])
    problem, warnings = getattr(site, kind)(10.7)
    band = problem.bands["pv0"]
    assert (band.forecast, warnings) == (each_step(problem, sun_kw), [])
    assert band.lower == pytest.approx(band.forecast / 2)


def test_a_forecast_that_ends_early_is_used_as_far_as_it_goes(net, tmp_path):
    site = Site(net, tmp_path, [net.serve(solcast(hours=22)).url])
    problem, (warning,) = site.tomorrow(14)
    noon = MIDNIGHT + 36 * HOUR
    assert problem.bands["pv0"].forecast == each_step(problem, lambda at: sun_kw(at) * (at < noon))
    assert "has no values from 2025-06-11 12:00 BST" in warning
    assert "using the site's own forecast for the rest" in warning


def test_a_rolling_plan_repeats_today_only_where_tomorrow_is_not_covered(net, tmp_path):
    rows = (f"{MIDNIGHT + hour * HOUR},{10 if hour < 24 else 30}" for hour in range(36))
    url = net.serve("\n".join(["time,kW", *rows])).url
    problem, warnings = Site(net, tmp_path, load={"forecast_kw": url}).rolling(12)
    assert (problem.bands["load"].forecast[::24].tolist(), warnings) == ([10, 30, 10], [])


def test_a_limit_that_ends_early_holds_as_far_as_it_goes(net, tmp_path):
    url = net.serve("\n".join(["time,kW", *(f"{MIDNIGHT + n * HOUR},25" for n in range(12))])).url
    problem, (warning,) = Site(net, tmp_path, import_limit_kw=url).rest_of_today(6)
    assert problem.limits_kw[0].tolist() == [25] * 12 + [400] * 24
    assert "import_limit_kw" in warning


def test_no_plan_asks_again_before_the_time_that_a_refusal_names(net, tmp_path):
    server = net.serve((429, "", ("Retry-After", 6 * 3600)), solcast())
    site = Site(net, tmp_path, [server.url])
    for plan, hour in ((site.rolling, 18), (site.rest_of_today, 19), (site.tomorrow, 23)):
        (warning,) = plan(hour)[1]
        assert "HTTP 429; it is asked too often; it will not be asked before 2025-06-11" in warning
    assert (site.rolling(24)[1], len(server.requests)) == ([], 2)


def test_a_site_alone_plans_on_agile_prices_and_repeats_only_the_last_hour(net, tmp_path):
    server = net.serve(agile())
    site = Site(net, tmp_path, buy={"url": server.url, "column": "value_inc_vat"})
    problem, (warning,) = site.rest_of_today(10)
    expected = [agile_per_mwh(MIDNIGHT + n * HOUR / 2) for n in (*range(20, 46), -2, -1)]
    assert problem.terms.buy_per_mwh == pytest.approx(expected)
    assert "has no values from 2025-06-10 23:00 BST to 2025-06-11 00:00 BST" in warning
    assert warning.endswith("(the prices of 2025-06-09 from 23:00 to 00:00)")

    problem, warnings = site.rolling(17)
    expected = [agile_per_mwh(MIDNIGHT + n * HOUR / 2) for n in (*range(34, 94), 46, 47)]
    assert (problem.terms.buy_per_mwh, warnings) == (pytest.approx(expected), [])
    assert [each.path for each in server.requests] == ["/", "/?page=2"] * 2
