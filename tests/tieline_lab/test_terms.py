"""Plans with the terms of real plant and tariffs, against exact optima."""

import json
from pathlib import Path

import numpy as np
import pytest

from adapters.tomlfile import read_toml
from pso_coordinator.market.clearing import ClearingSettings
from tests import small
from tests.exact import broken_terms, optimum
from tests.random_terms import random_document
from tieline_core.errors import InputError
from tieline_lab.case import Case
from tieline_lab.cli import main
from tieline_lab.dayahead import solving

ONE_SITE = [
    "export-limit",
    "demand-charge",
    "wear",
    "backup-reserve",
    "no-grid-charging",
    "hybrid-inverter",
    "sell-above-buy",
    "evening-diesel",
    "diesel-minimum-run",
]
SEVERAL = ["shared-connection", "winter-hub", "price-spike-hub", "summer-hub"]
SET = {"name": "diesel", "min_kw": 60.0, "max_kw": 200.0, "cost_per_mwh": 400.0, "can_stop": True}


def margin(document):
    return 0.01 if any("generators" in site for site in document["microgrids"]) else 0.0005


def cleared(document, solver="piqp", **settings):
    case = Case.of(document, Path("case"))
    outcome = solving.by_market(case.problems, ClearingSettings(**settings), solver)
    return outcome, broken_terms(document, outcome.as_json(), case.problems)


def mill(load_kw, market=None, **site):
    document = small.document("school")
    document["market"] = {"buy_per_mwh": 150.0, "sell_per_mwh": 50.0, "deterministic": True}
    document["market"] |= market or {}
    document["microgrids"][0] |= {"load": {"forecast_kw": load_kw}} | site
    return document


def plan_of(document):
    return solving.by_market(small.case(document).problems, ClearingSettings(), "piqp").plans[0]


@pytest.mark.parametrize("name", ONE_SITE + SEVERAL)
def test_each_reference_case_is_within_its_margin(shared, name):
    document = read_toml(shared / "terms" / f"{name}.toml")
    expected = json.loads((shared / "terms" / "expected.json").read_text())[name]
    outcome, broken = cleared(document, "ecos")
    assert (outcome.converged, broken) == (True, [])
    gap = (outcome.total_cost - expected["optimum"]) / expected["scale"]
    assert -0.0002 <= gap <= margin(document)


@pytest.mark.parametrize("name", [*ONE_SITE, "shared-connection", "summer-hub"])
def test_reference_cases_clear_with_scenarios_that_all_keep_the_terms(shared, name):
    document = read_toml(shared / "terms" / f"{name}.toml")
    document["market"]["deterministic"] = False
    outcome, broken = cleared(document)
    assert (outcome.converged, broken, len(outcome.net_kw)) == (True, [], 9)


@pytest.mark.parametrize("name", [*ONE_SITE, "shared-connection", "price-spike-hub"])
def test_the_central_solve_is_exact_and_so_is_a_site_alone(shared, name):
    problems = Case.load(shared / "terms" / f"{name}.toml").problems
    expected = json.loads((shared / "terms" / "expected.json").read_text())[name]["optimum"]
    for solve in [solving.centrally] + [solving.in_isolation] * (name in ONE_SITE):
        assert solve(problems).total_cost == pytest.approx(expected, abs=0.02, rel=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("stopping", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_random_cases_are_within_the_margin_of_an_exact_solve(seed, stopping):
    document = random_document(seed, stopping=stopping)
    outcome, broken = cleared(document)
    if (best := optimum(document)) is None:
        assert outcome.shortfalls()
        return
    alone = solving.in_isolation(Case.of(document, Path("case")).problems, "piqp")
    gap = (outcome.total_cost - best) / sum(abs(cost.expected) for cost in alone.costs)
    assert (outcome.converged, broken) == (True, [])
    assert -0.0002 <= gap <= margin(document)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_random_cases_keep_every_term_in_every_scenario_or_say_why_not(seed):
    document = random_document(seed, stopping=seed % 2 == 0)
    document["market"]["deterministic"] = False
    outcome, broken = cleared(document, max_rounds=200)
    assert outcome.converged
    assert not broken or outcome.shortfalls()
    assert all(term.startswith("the connection") for term in broken)


@pytest.mark.parametrize("rounds", [1, 2, 6, 25])
def test_a_market_that_stops_early_still_gives_whole_plans(rounds):
    document = mill([100.0, 230.0, 100.0, 230.0], {"import_limit_kw": 250.0}, generators=[SET])
    document["microgrids"].append(
        {"name": "b", "tie_limit_kw": 99.0, "load": {"forecast_kw": 50.0}}
    )
    outcome, broken = cleared(document, max_rounds=rounds)
    assert len(outcome.rounds) <= rounds
    assert all(term.startswith("the connection") for term in broken)


def test_the_paper_s_method_also_holds_the_connection():
    battery = small.BATTERY | {"cost_per_mw2h": 2000.0}
    document = mill([100.0, 180.0, 100.0, 100.0], {"import_limit_kw": 150.0}, batteries=[battery])
    settings = ClearingSettings(method="subgradient", step=1500.0)
    outcome = solving.by_market(small.case(document).problems, settings, "piqp")
    assert outcome.converged
    assert outcome.net_kw.max() == pytest.approx(150, abs=0.3)
    assert outcome.prices_per_mwh[0, 1] > 150


def test_a_limit_that_no_plant_can_hold_gives_the_capped_price_and_a_shortfall():
    market = {"import_limit_kw": [200.0, 90.0, 200.0, 200.0], "congestion_cap_per_mwh": 700.0}
    outcome, _ = cleared(mill(100.0, market))
    assert outcome.converged
    assert outcome.prices_per_mwh[0] == pytest.approx([150, 850, 150, 150])
    assert "passed by up to 10.0 kW" in outcome.shortfalls()[0]
    assert outcome.total_cost == pytest.approx(60)


def test_a_running_set_pays_no_start_and_ramps_down_to_its_minimum_before_it_stops():
    unit = SET | {"initial_kw": 200.0, "ramp_down_kw_per_h": 70.0, "start_cost": 500.0}
    plan = plan_of(mill(200.0, generators=[unit]))
    assert plan.power_kw["diesel"][0] == pytest.approx([130, 60, 0, 0], abs=0.01)
    assert plan.running == {"diesel": [True, True, False, False]}


def test_a_set_with_a_slow_ramp_may_still_start_to_its_minimum():
    unit = SET | {"ramp_up_kw_per_h": 20.0}
    plan = plan_of(mill([100.0, 100.0, 280.0, 100.0], generators=[unit]))
    assert plan.power_kw["diesel"][0] == pytest.approx([0, 60, 80, 0], abs=0.01)


def test_a_set_with_no_setpoint_is_off_or_at_its_stated_output():
    plan = plan_of(mill([100.0, 210.0, 100.0, 100.0], generators=[SET | {"fixed_kw": 150.0}]))
    assert plan.power_kw["diesel"][0] == pytest.approx([0, 150, 0, 0], abs=0.01)


def test_a_set_runs_for_reserve_where_only_a_scenario_needs_it():
    document = mill([100.0, 195.0, 100.0, 100.0], {"deterministic": False}, generators=[SET])
    assert plan_of(document).running == {"diesel": [False, True, False, False]}


def test_a_set_that_never_stops_pays_its_running_cost_all_day():
    unit = {"max_kw": 50.0, "cost_per_mwh": 900.0, "running_cost_per_h": 6.0}
    assert cleared(mill(100.0, generators=[]))[0].total_cost == pytest.approx(60)
    problems = small.case(mill(100.0, generators=[unit])).problems
    assert solving.in_isolation(problems, "piqp").total_cost == pytest.approx(84)


def test_two_batteries_that_may_not_charge_from_the_grid_share_one_surplus():
    units = [small.BATTERY | {"name": name, "charge_from_grid": False} for name in "ab"]
    pv = {"name": "pv", "forecast_kw": [130.0, 0.0, 0.0, 0.0]}
    prices = {"buy_per_mwh": [60.0, 500.0, 500.0, 500.0]}
    plan = plan_of(mill(100.0, prices, batteries=units, renewables=[pv]))
    assert plan.power_kw["a"][0, 0] + plan.power_kw["b"][0, 0] == pytest.approx(-30, abs=0.01)


def test_an_inverter_clips_a_renewable_that_takes_no_cap():
    pv, inverter = {"name": "pv", "forecast_kw": 150.0}, {"limit_kw": 90.0, "assets": ["pv"]}
    plan = plan_of(mill(100.0, renewables=[pv], inverters=[inverter]))
    assert plan.trade_kw[0] == pytest.approx([10] * 4, abs=0.01)


def test_each_month_of_a_horizon_has_its_own_peak():
    document = mill([100.0, 130.0, 40.0, 70.0], {"peak_per_kw": 2.0, "peak_so_far_kw": 120.0})
    document["horizon"]["start"] = small.START.replace(day=31, hour=22)
    outcome, _ = cleared(document)
    assert outcome.peak_cost.expected == pytest.approx(2 * (10 + 70))


def test_a_selling_price_above_the_buying_price_is_said_once_and_paid(tmp_path, capsys):
    pv = {"name": "pv", "forecast_kw": [0.0, 300.0, 0.0, 0.0]}
    document = mill(100.0, {"buy_per_mwh": [80.0, 80.0, 200.0, 200.0], "sell_per_mwh": 120.0})
    document["microgrids"][0]["renewables"] = [pv]
    assert main(["plan", str(small.written(document, tmp_path)), "--json"]) == 0
    printed = capsys.readouterr()
    assert printed.err.count("sell_per_mwh is above buy_per_mwh in 2 step(s)") == 1
    assert json.loads(printed.out)["total_cost"] == pytest.approx(8 - 24 + 40)


def test_limits_may_come_from_a_file(tmp_path):
    rows = [f"2025-03-03T{8 + hour:02}:00:00Z,{kw}" for hour, kw in enumerate([0, 20, 200, 200])]
    (tmp_path / "limit.csv").write_text("\n".join(["time,limit_kw", *rows]))
    pv = {"name": "pv", "forecast_kw": 400.0, "curtailable": True}
    document = mill(100.0, renewables=[pv], export_limit_kw="limit.csv")
    problems = Case.load(small.written(document, tmp_path)).problems
    trade_kw = solving.in_isolation(problems, "piqp").plans[0].trade_kw[0]
    assert trade_kw == pytest.approx(-np.array([0, 20, 200, 200]), abs=0.01)
    document["microgrids"][0]["tie_limit_kw"] = 150.0
    with pytest.raises(InputError, match="export_limit_kw: is 200 at 2025-03-03 10:00, above tie"):
        Case.load(small.written(document, tmp_path))


def test_a_connection_clears_at_prices_of_zero():
    market = {"buy_per_mwh": 0.0, "sell_per_mwh": 0.0, "import_limit_kw": 150.0}
    outcome, broken = cleared(mill([100.0, 180.0, 100.0, 100.0], market, batteries=[small.BATTERY]))
    assert (outcome.converged, broken) == (True, [])


def test_the_sites_costs_add_up_to_the_total_with_congestion_and_a_peak():
    market = {"import_limit_kw": 200.0, "peak_per_kw": 0.05, "peak_so_far_kw": 120.0}
    document = mill([100.0, 190.0, 100.0, 100.0], market, generators=[SET | {"min_kw": 10.0}])
    document["microgrids"].append(
        {"name": "b", "tie_limit_kw": 200.0, "load": {"forecast_kw": 50.0}}
    )
    outcome, _ = cleared(document)
    assert sum(cost.expected for cost in outcome.costs) == pytest.approx(
        outcome.total_cost, abs=0.05
    )
    # It pays 30 for energy and 1 of the peak, and is paid 250 per MWh for 50 kW of its share.
    assert outcome.costs[1].expected == pytest.approx(30 + 1 - 12.5, abs=0.3)


@pytest.mark.parametrize(
    ("site", "words"),
    [
        ({"export_limit_kw": 300.0}, r"export_limit_kw \(300\) is above tie_limit_kw \(200\)"),
        ({"import_limit_kw": -5.0}, "import_limit_kw: must not be negative"),
        ({"import_limit_kw": [1.0, 2.0]}, "import_limit_kw: has 2 values"),
        ({"inverters": [{"limit_kw": 5.0, "assets": ["pv"]}]}, "'pv' is none of the site's"),
        ({"batteries": [small.BATTERY | {"backup_soc": 0.95}]}, "backup_soc .* above soc_max"),
        ({"generators": [small.DIESEL | {"fixed_kw": 5.0}]}, "fixed_kw needs can_stop = true"),
        ({"generators": [SET | {"fixed_kw": 10.0}]}, "fixed_kw .* outside min_kw to max_kw"),
    ],
)
def test_terms_that_cannot_be_meant_are_refused(site, words):
    with pytest.raises(InputError, match=words):
        small.case(mill(100.0, **site))
