"""Which assets can be steered now. One that fails is left out, and taken back when it recovers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

from edge_mgo.control.track import Setpoints
from edge_mgo.plant import Asset, FlexibleLoad, Generator, Plant, Renewable
from tieline_core.reading import Reading

State = Literal["ok", "monitored", "silent", "tripped", "ignoring"]

FOLLOWS_WITHIN = 0.1
TRIAL_MOVE = 0.25
"""Both as fractions of the asset's rating."""


@dataclass(frozen=True)
class Health:
    state: State = "ok"
    astray_since_s: float | None = None
    trial_kw: float | None = None
    """What an asset that ignores its setpoint is asked for, to see whether it follows again."""


def assess(
    before: Mapping[str, Health],
    plant: Plant,
    readings: Mapping[str, Reading],
    monitored: set[str],
    commanded: Setpoints,
    now_s: float,
    patience_s: float,
) -> dict[str, Health]:
    """`monitored` assets have no setpoint register, and `commanded` is what the last cycle sent."""
    after = {}
    for name, asset in plant.steered.items():
        health, reading = before.get(name, Health()), readings.get(name)
        if name in monitored:
            after[name] = Health("monitored")
        elif reading is None or reading.power_kw is None:
            after[name] = Health("silent")
        elif reading.tripped:
            after[name] = Health("tripped")
        elif _follows(asset, reading.power_kw, commanded.get(name)):
            after[name] = Health()
        else:
            since_s = now_s if health.astray_since_s is None else health.astray_since_s
            after[name] = Health("ok", since_s)
            if now_s - since_s >= patience_s:
                trial_kw = _trial_kw(asset, reading.power_kw, reading.soc)
                after[name] = replace(after[name], state="ignoring", trial_kw=trial_kw)
    return after


def _follows(asset: Asset, measured_kw: float, commanded_kw: float | None) -> bool:
    if commanded_kw is None:
        return True
    off_kw = measured_kw - commanded_kw
    tolerance_kw = max(FOLLOWS_WITHIN * (asset.rated_kw or measured_kw), 0.1)
    return (off_kw if isinstance(asset, Renewable) else abs(off_kw)) <= tolerance_kw


def _trial_kw(asset: Asset, stuck_kw: float, soc: float | None) -> float:
    """A harmless setpoint that is clearly not where the asset is stuck."""
    move_kw = TRIAL_MOVE * (asset.rated_kw or stuck_kw)
    match asset:
        case Renewable():
            return max(stuck_kw - move_kw, 0.0)
        case Generator():
            if stuck_kw - move_kw >= asset.min_kw:
                return min(stuck_kw - move_kw, asset.max_kw)
            return min(max(stuck_kw + move_kw, asset.min_kw), asset.max_kw)
    if abs(stuck_kw) > move_kw / 2:
        return 0.0
    if isinstance(asset, FlexibleLoad):
        return -move_kw if asset.raise_kw >= asset.lower_kw else move_kw
    nearer_full = (soc or 0.0) > (asset.soc_min + asset.soc_max) / 2
    return min(move_kw, asset.discharge_kw) if nearer_full else -min(move_kw, asset.charge_kw)
