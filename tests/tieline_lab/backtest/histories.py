"""Small backtest files on made-up hourly series, which a test may edit first."""

from datetime import UTC, datetime, timedelta

import numpy as np
import tomlkit

from tieline_lab.backtest.forecasts import forecast
from tieline_lab.backtest.history import History
from tieline_lab.backtest.run import run_strategy

START = datetime(2024, 3, 11, tzinfo=UTC)
HOURS = 24 * 22


def hour_of(day, hour=0):
    """The row of a UTC hour in March."""
    return (day - START.day) * 24 + hour


def made_up():
    rng, hour = np.random.default_rng(1), np.arange(HOURS) % 24
    sun = np.sin((hour - 6) / 12 * np.pi).clip(0)
    return {
        "home": 60 + 30 * np.cos((hour - 19) / 24 * 2 * np.pi) + rng.uniform(-15, 15, HOURS),
        "mill": 120 + 60 * sun + rng.uniform(-25, 25, HOURS),
        "pv": 260 * sun * rng.uniform(0.5, 1, HOURS),
        "spot": 90 - 70 * sun + rng.uniform(-10, 10, HOURS),
    }


def source(column):
    return {"file": "series.csv", "column": column}


def document(first="2024-03-25", last="2024-03-26", **settings):
    return {
        "backtest": {"first_day": first, "last_day": last} | settings,
        "market": {
            "buy_per_mwh": {"spot": source("spot"), "surcharge_per_mwh": 80.0},
            "sell_per_mwh": source("spot"),
            "fee_per_mwh": 4.0,
        },
        "microgrids": [
            {
                "name": "home",
                "tie_limit_kw": 300.0,
                "load": {"history_kw": source("home")},
                "renewables": [{"name": "pv", "curtailable": True, "history_kw": source("pv")}],
                "batteries": [{"capacity_kwh": 200.0, "charge_kw": 80.0, "discharge_kw": 80.0}],
            },
            {
                "name": "mill",
                "tie_limit_kw": 300.0,
                "load": {"history_kw": source("mill")},
                "generators": [{"max_kw": 100.0, "cost_per_mwh": 140.0, "ramp_up_kw_per_h": 50.0}],
                "flexible_load": {"raise_kw": 20.0, "lower_kw": 20.0, "shed_kwh": 30.0},
            },
        ],
    }


def write(folder, file=None, columns=None, start=START):
    columns = columns or made_up()
    lines = [",".join(["time", *columns])] + [
        ",".join([(start + timedelta(hours=index)).isoformat(), *(f"{v:.4f}" for v in row)])
        for index, row in enumerate(zip(*columns.values(), strict=True))
    ]
    folder.mkdir(exist_ok=True)
    (folder / "series.csv").write_text("\n".join(lines))
    (folder / "backtest.toml").write_text(tomlkit.dumps(file or document()))
    return folder / "backtest.toml"


def run(path, *strategies):
    """The history, then each strategy's books."""
    history = History.load(path)
    bands = [forecast(history, plant, lambda _: None)[0] for plant in history.plants]
    return history, *(
        run_strategy(name, history, bands, "piqp", lambda _: None) for name in strategies
    )
