"""Seeded case documents with made-up curves, in the awkward kinds that a market must clear."""

from datetime import UTC, datetime

import numpy as np

KINDS = (
    "ordinary",
    "linear costs",
    "curtailment",
    "mixed sizes",
    "negative prices",
    "zero prices",
    "flat prices",
    "large currency",
    "buy equals sell",
    "one site",
    "site with no assets",
    "islanded site",
)


def kind_of(seed):
    return KINDS[seed % len(KINDS)]


def random_market(seed, steps=24):
    rng, kind = np.random.default_rng(seed), kind_of(seed)
    money = 15_000.0 if kind == "large currency" else 1.0
    hour = (np.arange(steps) + 0.5) * 24 / steps
    sell = rng.uniform(40, 110) + rng.uniform(5, 40) * _wander(rng, steps) + 25 * _bump(hour, 19, 2)
    spread = rng.uniform(15, 80)
    if kind == "negative prices":
        sell -= rng.uniform(150, 260) * _bump(hour, 13, 3)
    elif kind == "zero prices":
        sell, spread = np.zeros(steps), spread * rng.integers(2)
    elif kind == "flat prices":
        sell = np.full(steps, sell.mean())
    elif kind == "buy equals sell":
        spread = 0.0

    count = 1 if kind == "one site" else int(rng.integers(2, 8))
    sizes = rng.uniform(300, 1500, count)
    if kind == "mixed sizes":
        sizes = np.r_[20.0, 3000.0, np.exp(rng.uniform(np.log(20), np.log(3000), count - 2))]
    sites = [_site(rng, f"site{i}", kw, hour, kind, money) for i, kw in enumerate(sizes.tolist())]
    if kind == "site with no assets":
        sites[0] = {key: sites[0][key] for key in ("name", "tie_limit_kw", "load")}
    elif kind == "islanded site":
        sites[0]["tie_limit_kw"] = 0.0
        sites[0]["generators"] = [
            {"name": "diesel", "max_kw": 2 * float(sizes[0]), "cost_per_mwh": 120.0}
        ]
        for unit in sites[0]["renewables"]:
            unit["curtailable"] = True
    return {
        "name": f"{kind} {seed}",
        "horizon": {"start": datetime(2025, 5, 5, tzinfo=UTC), "step_minutes": 60, "steps": steps},
        "market": {
            "base_probability": float(rng.choice([0.1, 0.3, 0.5, 0.8])),
            "fee_per_mwh": money * float(rng.choice([0, 2, 5, 5])),
            "fee_on": str(rng.choice(["shared", "shared", "all"])),
            "price_error": rng.uniform(0.02, 0.1),
            "buy_per_mwh": (money * (sell + spread)).tolist(),
            "sell_per_mwh": (money * sell).tolist(),
        },
        "microgrids": sites,
    }


def _bump(hour, centre, width):
    return np.exp(-0.5 * ((hour - centre) / width) ** 2)


def _wander(rng, steps):
    """Smooth noise, roughly from -1 to 1."""
    return np.convolve(rng.normal(size=steps + 4), np.ones(5) / 3.5, mode="valid")


def _site(rng, name, kw, hour, kind, money):
    def uncertain(shape, up, down):
        forecast = (kw * np.maximum(shape, 0)).tolist()
        return {"forecast_kw": forecast, "error_up": up, "error_down": down}

    def curved(low, high):
        return 0.0 if kind == "linear costs" else money * rng.uniform(low, high) * 1000 / kw

    noise = _wander(rng, len(hour))
    load = 0.5 + 0.2 * _bump(hour, rng.uniform(7, 12), 2) + 0.3 * _bump(hour, 19, 2) + 0.08 * noise
    sun = rng.uniform(0, 1.4) * (_bump(hour, 12.5, 3) - 0.1)
    wind = rng.uniform(0, 0.6) * (0.6 + 0.4 * _wander(rng, len(hour))).clip(0, 1)
    curtailable = kind in ("curtailment", "negative prices") or bool(rng.random() < 0.15)
    site = {
        "name": name,
        "tie_limit_kw": kw * rng.uniform(1.5, 2.5),
        "load": uncertain(load, rng.uniform(0.05, 0.15), rng.uniform(0.05, 0.15)),
        "renewables": [
            {"name": label, "curtailable": curtailable, **uncertain(shape, 0.1, 0.2)}
            for label, shape in (("pv", sun), ("wind", wind))
        ],
        "generators": [
            {
                "name": f"engine{i}",
                "min_kw": kw * float(rng.choice([0, 0, 0.05])),
                "max_kw": kw * rng.uniform(0.4, 1.1),
                "cost_per_mwh": money * rng.uniform(55, 150),
                "cost_per_mw2h": curved(2, 12),
                "ramp_up_kw_per_h": kw * rng.uniform(0.2, 0.8),
                "ramp_down_kw_per_h": kw * rng.uniform(0.2, 0.8),
                "reserve_up_kw": kw * rng.uniform(0.1, 0.4),
                "reserve_down_kw": kw * rng.uniform(0.1, 0.4),
            }
            for i in range(rng.choice([0, 1, 1, 1, 2]))
        ],
        "batteries": [
            {
                "name": f"battery{i}",
                "capacity_kwh": kw * rng.uniform(1, 3),
                "charge_kw": kw * rng.uniform(0.3, 0.9),
                "discharge_kw": kw * rng.uniform(0.3, 0.9),
                "charge_efficiency": rng.uniform(0.9, 0.98),
                "discharge_efficiency": rng.uniform(0.9, 0.98),
                "soc_initial": rng.uniform(0.2, 0.8),
                "soc_target": rng.uniform(0.3, 0.6),
                "cost_per_mw2h": curved(2, 10),
            }
            for i in range(rng.choice([0, 0, 1, 1, 1, 2]))
        ],
    }
    if rng.random() < 0.5:
        site["flexible_load"] = {
            "raise_kw": kw * rng.uniform(0.1, 0.3),
            "lower_kw": kw * rng.uniform(0.1, 0.3),
            "shed_kwh": kw * rng.uniform(0, 1),
            "cost_per_mw2h": curved(10, 40),
        }
    return site
