"""Algorithm 1 written plainly in cvxpy and solved by ECOS: what `tieline plan` is timed against.

It imports nothing of Tieline's, and reads cases whose series are lists with percentage bands and
whose fee is on all trade. Each site's problem is built once, with the prices as a parameter.

    python benchmarks/baseline.py CASE
"""

import sys
import tomllib
from pathlib import Path

import cvxpy as cp
import numpy as np

COLUMNS = ["++++----", "++--++--", "++----++", "+-+-+-+-", "+-+--+-+", "+--++--+", "+--+-++-"]
STEP = 4.0


def levels(column):
    return np.array([0] + [1 if sign == "+" else -1 for sign in COLUMNS[column]])[:, None]


def spread(table, level):
    error = np.where(level > 0, table["error_up"], table["error_down"])
    return np.array(table["forecast_kw"]) / 1000 * (1 + level * error)


def site_problem(site, level, price, fee, weight, dt):
    shape, constraints = price.shape, []

    def bounded(least_kw, most_kw):
        x, lo, hi = cp.Variable(shape), cp.Variable((1, shape[1])), cp.Variable((1, shape[1]))
        constraints.extend([lo <= x, x <= hi])
        for each in (x, lo, hi):
            constraints.extend([each >= least_kw / 1000, each <= most_kw / 1000])
        return x, lo[0], hi[0]

    buy, sell = cp.Variable(shape, nonneg=True), cp.Variable(shape, nonneg=True)
    constraints += [buy <= site["tie_limit_kw"] / 1000, sell <= site["tie_limit_kw"] / 1000]
    cost = cp.multiply(price + fee, buy) - cp.multiply(price - fee, sell)
    supply = buy - sell + sum(spread(unit, -level) for unit in site.get("renewables", []))
    for unit in site.get("generators", []):
        p, lo, hi = bounded(unit["min_kw"], unit["max_kw"])
        constraints += [
            p - p[:1] <= unit["reserve_up_kw"] / 1000,
            p[:1] - p <= unit["reserve_down_kw"] / 1000,
            hi[1:] - lo[:-1] <= unit["ramp_up_kw_per_h"] / 1000 * dt,
            hi[:-1] - lo[1:] <= unit["ramp_down_kw_per_h"] / 1000 * dt,
        ]
        cost += unit["cost_per_mw2h"] * cp.square(p) + unit["cost_per_mwh"] * p
        supply += p
    for unit in site.get("batteries", []):
        c, lo_c, hi_c = bounded(0, unit["charge_kw"])
        d, lo_d, hi_d = bounded(0, unit["discharge_kw"])

        def soc(charge, discharge, unit=unit):
            mw = unit["charge_efficiency"] * charge - discharge / unit["discharge_efficiency"]
            return unit["soc_initial"] + cp.cumsum(mw) * dt * 1000 / unit["capacity_kwh"]

        top, bottom, target = soc(hi_c, lo_d), soc(lo_c, hi_d), unit["soc_target"]
        constraints += [top <= unit["soc_max"], top[-1] <= target * (1 + unit["end_band"])]
        constraints += [bottom >= unit["soc_min"], bottom[-1] >= target * (1 - unit["end_band"])]
        constraints += [soc(c[0], d[0])[-1] == target]
        cost += unit["cost_per_mw2h"] * cp.square(c + d)
        supply += d - c
    if unit := site.get("flexible_load"):
        up, lo_up, _ = bounded(0, unit["raise_kw"])
        down, _, hi_down = bounded(0, unit["lower_kw"])
        constraints += [cp.sum(up[0] - down[0]) == 0]
        constraints += [dt * cp.sum(hi_down - lo_up) <= unit["shed_kwh"] / 1000]
        cost += unit["cost_per_mw2h"] * cp.square(up + down)
        supply += down - up
    constraints += [supply == spread(site["load"], level)]
    return cp.Problem(cp.Minimize(dt * cp.sum(weight @ cost)), constraints), buy - sell


def main(path):
    case = tomllib.loads(Path(path).read_text())
    market, sites, dt = case["market"], case["microgrids"], case["horizon"]["step_minutes"] / 60
    weight = np.array([market["base_probability"]] + [(1 - market["base_probability"]) / 8] * 8)
    floor, ceiling = (
        market[key] + levels(0) * market["price_error"] * np.abs(market[key])
        for key in ("sell_per_mwh", "buy_per_mwh")
    )
    price = cp.Parameter(floor.shape, value=(floor + ceiling) / 2)
    problems = [
        site_problem(site, levels(1 + i % 6), price, market["fee_per_mwh"], weight, dt)
        for i, site in enumerate(sites)
    ]
    tolerance = sum(site["tie_limit_kw"] for site in sites) / 1200 / 1000
    for rounds in range(1, 1000):
        cost = sum(problem.solve(solver=cp.ECOS) for problem, _ in problems)
        net = sum(trade.value for _, trade in problems)
        to_grid = np.where(net > 0, price.value >= ceiling, price.value <= floor)
        if np.where(to_grid, 0, np.abs(net)).max() < tolerance:
            print(f"{rounds} rounds, cost {cost:.2f}")
            return
        price.value = np.clip(price.value + STEP * net, floor, ceiling)
    sys.exit("did not converge")


if __name__ == "__main__":
    main(sys.argv[1])
