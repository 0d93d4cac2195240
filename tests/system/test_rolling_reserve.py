"""Whatever the price does, no deviation within the band passes a limit."""

from datetime import timedelta

import numpy as np
import pytest

from tests import small
from tests.random_markets import random_market
from tests.system.memory import Town

pytestmark = pytest.mark.slow
STEPS, CYCLE_S = 6, 300


def tight_market(seed):
    document = random_market(seed, steps=STEPS)
    document["horizon"]["start"] = small.START
    document["market"]["settlement"] = "metered"
    # With no tie at all, finding out what a capped renewable can give takes a moment's imbalance.
    document["microgrids"] = [site for site in document["microgrids"] if site["tie_limit_kw"]][:3]
    for site in document["microgrids"]:
        site["tie_limit_kw"] *= (0.2, 0.3, 0.45)[(seed + seed // 12) % 3]
    return document


def operated(seed, *, linked):
    """Each quantity leaps about its band in every cycle, or stays at an edge for hours.

    Returns the town, the sites whose day-ahead plan serves the whole band, and those of them whose
    rolling plans had to hold energy or output back.
    """
    town, rng = Town(document=tight_market(seed)), np.random.default_rng(seed)
    town.run(6)
    plans = {name: site.schedules.by_day[town.market].plan for name, site in town.sites.items()}
    whole = {name for name, plan in plans.items() if np.abs(plan.unserved_kw).max() < 0.01}
    town.fault = lambda *_: int(linked)
    town.wait((small.START - town.now.wall).total_seconds())
    bias, reserving = rng.choice([-1.5, 0.0, 1.5], len(plans)), set()
    for step, cycle in np.ndindex(STEPS, 3600 // CYCLE_S):
        for problem, lean in zip(town.case.problems, bias, strict=True):
            short = (lean + rng.uniform(-2, 2, len(problem.bands))).clip(-1, 1)
            kw = {
                name: band.at(np.array([level if name == "load" else -level]))[0, step]
                for (name, band), level in zip(problem.bands.items(), short, strict=True)
            }
            town.world.sites[problem.plant.name].expose(kw)
        town.turn()
        for name, plant in town.world.sites.items():
            plant.run(town.now.wall, CYCLE_S)
            reserving |= {name} if cycle == 0 and holds_reserve(town.sites[name]) else set()
            if (cycle + 1) * CYCLE_S == 3600:
                plant.end_step(town.now.wall, 1.0)
        town.wait(CYCLE_S)
    for plant in town.world.sites.values():
        plant.end_day(town.now.wall - timedelta(seconds=1))
    return town, whole, whole & reserving


def holds_reserve(site):
    plant, corridors = site.config.plant, site.layers.rolling.schedule.plan.corridors
    floors = (
        corridors[b.name].floor_kwh.max() / b.capacity_kwh - b.soc_min for b in plant.batteries
    )
    outputs = (corridors[g.name].least_kw.max() - g.min_kw for g in plant.generators)
    return any(excess > 0.01 for excess in (*floors, *outputs))


def sites_that_needed_reserve(seed, *, linked):
    """Asserts that every limit was kept."""
    town, whole, reserving = operated(seed, linked=linked)
    assert town.failures == [], seed
    assert [each for each in town.world.violations if each[0] in whole] == [], seed
    modes = {town.sites[name].controller.decision.mode for name in whole}
    assert modes <= {"market" if linked else "own rule"}, seed
    return len(reserving)


@pytest.mark.parametrize("linked", [True, False], ids=["on the market's price", "alone"])
def test_any_sequence_of_deviations_within_the_band_keeps_every_limit(linked):
    """Each seed of twelve in a row gives another kind of market."""
    seeds = range(8) if linked else range(16, 24)
    assert sum(sites_that_needed_reserve(seed, linked=linked) for seed in seeds) >= 2
