from pathlib import Path

import numpy as np
import pytest

from edge_mgo.planning.check import breaches
from pso_coordinator.market.clearing import ClearingSettings, admm
from tests import small
from tests.random_markets import KINDS, kind_of, random_market
from tieline_lab.case import Case
from tieline_lab.dayahead import solving


def cleared_and_checked(case, upper_margin=2e-4):
    outcome = solving.by_market(case.problems, ClearingSettings(max_rounds=60), "piqp")
    scale = sum(abs(cost.expected) for cost in solving.in_isolation(case.problems, "piqp").costs)
    gap = (outcome.total_cost - solving.centrally(case.problems, "piqp").total_cost) / scale
    assert outcome.converged
    assert -upper_margin <= gap <= upper_margin
    assert (case.terms.floor <= outcome.prices_per_mwh).all()
    assert (outcome.prices_per_mwh <= case.terms.ceiling).all()
    return outcome


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(504, 504 + len(KINDS)), ids=kind_of)
def test_a_random_market_clears_at_the_central_cost(seed):
    case = Case.of(random_market(seed), Path("random"))
    cleared_and_checked(case, 5e-3 if kind_of(seed) == "negative prices" else 2e-4)


@pytest.mark.parametrize(
    "market",
    [{"array_rows": 12}, {"array_rows": 32}, {"deterministic": True}, {"buy_per_mwh": 70.001}],
    ids=str,
)
def test_other_arrays_and_a_hairline_spread_clear(market):
    cleared_and_checked(small.case(**market))


@pytest.mark.parametrize("limit_kw", [0.0, 1e7])
def test_ties_that_are_all_closed_or_all_boundless_clear(limit_kw):
    document = small.document()
    for site in document["microgrids"]:
        site["tie_limit_kw"] = limit_kw
        site["generators"] = [small.DIESEL]
    cleared_and_checked(small.case(document))


@pytest.mark.parametrize("limit_kw", [0.0, 1.0])
def test_a_site_that_is_far_larger_than_all_the_others_clears(limit_kw):
    document = small.document("mill", "school")
    document["microgrids"][1] |= {"tie_limit_kw": limit_kw, "load": {"forecast_kw": limit_kw / 2}}
    cleared_and_checked(small.case(document))


def test_with_the_shared_fee_no_site_is_worse_off_than_alone():
    case = small.case()
    together, alone = cleared_and_checked(case), solving.in_isolation(case.problems, "piqp")
    savings = [a.expected - b.expected for a, b in zip(alone.costs, together.costs, strict=True)]
    assert min(savings) > -1e-3
    assert sum(savings) > 5


@pytest.mark.parametrize("rounds", [1, 2, 4])
def test_a_market_stopped_early_awards_plans_that_can_be_kept(rounds):
    case = small.case()
    outcome = solving.by_market(case.problems, ClearingSettings(max_rounds=rounds), "piqp")
    assert (outcome.converged, len(outcome.rounds)) == (False, rounds)
    assert not any(map(breaches, outcome.plans, outcome.plants))
    assert outcome.total_cost > solving.centrally(case.problems, "piqp").total_cost


def test_two_processes_give_the_same_market_as_one():
    problems = small.case().problems
    one, two = (solving.by_market(problems, ClearingSettings(), processes=n) for n in (1, 2))
    assert np.array_equal(one.net_kw, two.net_kw)


@pytest.mark.parametrize(
    ("pull_at_a_limit", "is_quick"), [(admm.PULL_AT_A_LIMIT, True), (1, False)]
)
def test_a_battery_soon_shifts_energy_between_steps_at_the_ceiling(
    monkeypatch, pull_at_a_limit, is_quick
):
    monkeypatch.setattr(admm, "PULL_AT_A_LIMIT", pull_at_a_limit)
    document = small.document("mill", "school")
    document["microgrids"][0]["generators"] = []
    rounds = len(cleared_and_checked(small.case(document)).rounds)
    assert (rounds <= 8) == is_quick, rounds
