"""Which assets can be steered now. One that fails is left out, and taken back when it recovers.

An asset that ignores its setpoint is given a harmless trial setpoint, and is back once it meets
it. One that fails again soon after, as a derated battery will, rests for longer before each trial.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

from edge_mgo.control.track import Setpoints
from edge_mgo.plant import Asset, Battery, FlexibleLoad, Generator, Plant, Renewable
from tieline_core.reading import Reading

State = Literal["ok", "monitored", "silent", "tripped", "ignoring"]

FOLLOWS_WITHIN = 0.1
TRIAL_MOVE = 0.25
"""Both as fractions of the asset's rating."""
FIRST_REST_S, LONGEST_REST_S = 600.0, 4 * 3600.0
RELAPSE_WITHIN_S = 3600.0


@dataclass(frozen=True)
class Health:
    state: State = "ok"
    order_kw: float | None = None
    """What it is told while it is left out. `None` hands it its own control."""
    astray_since_s: float | None = None
    on_trial: bool = False
    next_trial_s: float = 0.0
    rest_s: float = 0.0
    back_s: float = -float("inf")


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
        else:
            follows = _follows(asset, reading.power_kw, commanded.get(name))
            if health.state != "ignoring":
                health = _watched(health, asset, follows, now_s, patience_s)
            if health.state == "ignoring":
                health = _tried(health, asset, reading, follows, now_s, patience_s)
            after[name] = health
    return after


def _watched(
    health: Health, asset: Asset, follows: bool, now_s: float, patience_s: float
) -> Health:
    since_s = now_s if health.astray_since_s is None else health.astray_since_s
    if follows or now_s - since_s < patience_s:
        return replace(health, state="ok", astray_since_s=None if follows else since_s)
    relapsed = now_s - health.back_s < RELAPSE_WITHIN_S
    rest_s = min(max(2 * health.rest_s, FIRST_REST_S), LONGEST_REST_S) if relapsed else 0.0
    at_rest_kw = 0.0 if isinstance(asset, Battery | FlexibleLoad) else None
    return Health("ignoring", at_rest_kw, next_trial_s=now_s + rest_s, rest_s=rest_s)


def _tried(
    health: Health, asset: Asset, reading: Reading, follows: bool, now_s: float, patience_s: float
) -> Health:
    """A trial setpoint is held, so that an engine has time to reach it."""
    if health.on_trial and follows:
        return Health(rest_s=health.rest_s, back_s=now_s)
    if now_s < health.next_trial_s:
        return health
    trial_kw = _trial_kw(asset, reading.power_kw or 0.0, reading.soc)
    return replace(health, order_kw=trial_kw, on_trial=True, next_trial_s=now_s + patience_s)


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
