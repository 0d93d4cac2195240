"""Backtests of plant and tariffs with every kind of term."""

import json

import pytest

from tests.tieline_lab.backtest.histories import document, write
from tieline_lab.cli import main

pytestmark = pytest.mark.slow

SET = {
    "name": "diesel",
    "min_kw": 30.0,
    "max_kw": 120.0,
    "cost_per_mwh": 300.0,
    "can_stop": True,
    "start_cost": 4.0,
    "running_cost_per_h": 2.0,
    "min_run_minutes": 60.0,
    "min_rest_minutes": 60.0,
}


@pytest.fixture
def backtest(tmp_path, capsys):
    def run(file, strategies):
        out = ["--out", str(tmp_path / "report.html"), "--strategies", strategies]
        assert main(["backtest", str(write(tmp_path, file)), "--json", *out]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_every_strategy_keeps_a_site_s_terms_and_none_beats_foresight(backtest):
    file = document(last="2024-03-25")
    home, mill = file["microgrids"]
    home |= {"export_limit_kw": [0.0] * 12 + [40.0] * 12}
    home["inverters"] = [{"limit_kw": 150.0, "assets": ["pv", "battery"]}]
    home["batteries"][0] |= {"wear_per_mwh": 10.0, "backup_soc": 0.3, "charge_from_grid": False}
    mill |= {"import_limit_kw": 160.0, "generators": [SET]}
    ran = backtest(file, "rolling,rolling_alone,robust,isolated,self_consumption,foresight")
    bound = ran["strategies"].pop("foresight")["cost_before_fees"]
    for name, each in ran["strategies"].items():
        assert (each["violations"], each["failures"]) == ([], []), name
        assert each["microgrids"]["mill"]["cost_parts"]["running"] > 10, name
        assert bound < each["cost_before_fees"] < 1.3 * bound, name


def test_overload_and_peak_charges_are_reported_for_every_strategy(backtest):
    file = document("2024-03-31", "2024-04-01")
    file["backtest"]["history_days_earlier"] = 3
    file["market"] = {"buy_per_mwh": 130.0, "sell_per_mwh": 60.0, "import_limit_kw": 170.0}
    file["market"] |= {"peak_per_kw": 0.2, "peak_so_far_kw": 160.0}
    ran = backtest(file, "rolling,rolling_alone,pooled,self_consumption,foresight")["strategies"]
    joined, alone = ran["rolling"]["total"], ran["rolling_alone"]["total"]
    assert (joined["overload_kwh"], joined["limit_violations"]) == (0, 0)
    assert alone["overload_kwh"] > 50
    assert "the connection" in {each["site"] for each in ran["rolling_alone"]["violations"]}
    assert 0.2 * 100 < joined["peak_charges"] <= 0.2 * (10 + 170) < alone["peak_charges"]
    assert min(ran, key=lambda name: ran[name]["cost_before_fees"]) == "foresight"


def test_a_lone_site_holds_the_connection_by_itself(backtest):
    file = document()
    file["microgrids"] = file["microgrids"][1:]
    file["microgrids"][0]["generators"] = [{"max_kw": 100.0, "cost_per_mwh": 300.0}]
    file["market"]["import_limit_kw"] = 150.0
    for each in backtest(file, "rolling_alone,isolated")["strategies"].values():
        assert each["total"]["peak_import_kw"] == pytest.approx(150, abs=0.2)


def test_sites_with_one_name_are_numbered(backtest):
    file = document(last="2024-03-25")
    file["microgrids"][1]["name"] = "home"
    ran = backtest(file, "self_consumption")
    assert list(ran["forecasts"]) == ["home (1)", "home (2)"]
    assert "2 sites have the name 'home'" in ran["warnings"][0]
