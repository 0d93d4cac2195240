"""The daemons' config files for a simulated case. Each holds only what its owner would know."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomlkit

from edge_mgo.planning.problem import Problem
from edge_mgo.plant import LOAD
from tieline_core.scenarios import Band
from tieline_core.tariff import Tariff
from tieline_core.topics import login_of
from tieline_lab.simulator.world import World

Document = dict[str, Any]

COORDINATOR = "the coordinator"
"""Its key among the sites' names."""


def documents(world: World, broker: Document, clock_port: int | None) -> dict[str, Document]:
    """With no `clock_port` the daemons run on the machine's clock."""
    case = world.case
    shared: Document = {
        "horizon": case.terms.grid.model_dump(),
        "broker": broker,
        "monitor": {"port": 0},
        "page": {"port": 0},
    }
    if clock_port:
        shared["simulation"] = {"clock_port": clock_port}
    elif case.terms.grid.start > world.now:
        shared["horizon"]["start"] = case.file.horizon.day_at(world.now).start
    market = case.file.market.model_dump(exclude=set(Tariff.model_fields)) | {
        "buy_per_mwh": case.terms.buy_per_mwh.tolist(),
        "sell_per_mwh": case.terms.sell_per_mwh.tolist(),
    }
    cycle_s = world.tick_s if clock_port else None
    sites = {
        each.plant.name: _site(world, each, cycle_s) | {"market": market} | shared
        for each in case.problems
    }
    room = {"sites": list(sites), "market": market, "deadlines": {"resend_s": 1.0}}
    return {COORDINATOR: room | shared} | sites


def write(documents: Mapping[str, Document], folder: Path) -> dict[str, Path]:
    paths = {}
    for name, document in documents.items():
        stem = "coordinator" if name == COORDINATOR else f"site-{login_of(name)[:200]}"
        paths[name] = folder / f"{stem}.toml"
        text = tomlkit.dumps({"state_dir": f"{stem}.state"} | document)
        paths[name].write_text(text, encoding="utf-8")
    return paths


def _site(world: World, problem: Problem, cycle_s: float | None) -> Document:
    plant, name = problem.plant, problem.plant.name
    site = plant.model_dump(exclude_none=True, exclude={LOAD, "renewables"})
    site[LOAD] = _series(problem.bands[LOAD]) if plant.load else {"forecast_kw": 0.0}
    site["renewables"] = [
        {"name": unit.name, "curtailable": unit.curtailable}
        | {"rated_kw": world.served[name][unit.name].rated_kw}
        | _series(problem.bands[unit.name])
        for unit in plant.renewables
    ]
    # In lockstep a slow reply means a busy machine and no fault, and a cycle lasts minutes.
    timing = {"timeout_s": 10.0, "revert_s": 4 * cycle_s} if cycle_s else {}
    site["devices"] = {
        device: {"address": world.addresses[name][device], "profile": served.profile}
        | {"unit": served.unit, **timing}
        for device, served in world.served[name].items()
    }
    site["control"] = {"cycle_s": cycle_s, "stale_after_s": 1.5 * cycle_s} if cycle_s else {}
    return {key: value for key, value in site.items() if value != []}


def _series(band: Band) -> Document:
    return {
        "forecast_kw": band.forecast.tolist(),
        "lower_kw": band.lower.tolist(),
        "upper_kw": band.upper.tolist(),
    }
