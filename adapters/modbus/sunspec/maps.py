"""Chooses, from the models that a device has, the registers that serve a role. No I/O."""

from collections.abc import Collection, Sequence
from typing import Any

from adapters.modbus.errors import DeviceError
from adapters.modbus.points import Flag, Quantity
from adapters.modbus.profile import Readings, RegisterMap, Write
from adapters.modbus.sunspec.models import INVERTERS, METERS, RATINGS, STORAGE, Model
from tieline_core.reading import Role

KILO, PERCENT = 0.001, 0.01


def choose_map(
    models: Sequence[Model],
    role: Role | None,
    rated_kw: float | None = None,
    preferred: Collection[int] = (),
) -> RegisterMap:
    """Raises `DeviceError` if the device lacks a preferred model, or any that fits the role."""
    present = [model.id for model in models]
    listed = f"it has {', '.join(map(str, present)) or 'none'}"
    if lacking := set(preferred) - set(present):
        raise DeviceError(f"the device has no SunSpec model {min(lacking)}; {listed}")

    def among(*ids: int) -> list[Model]:
        found = [model for id_ in ids for model in models if model.id == id_]
        return sorted(found, key=lambda model: model.id not in preferred)

    stores = among(*STORAGE)
    charged = [model for model in stores if model.value(_soc_name(model)) is not None]
    if role is None:
        metered = among(*METERS) and (set(preferred) & set(METERS) or not among(*INVERTERS, 802))
        role = "tie" if metered else "battery" if charged else "renewable"

    if role in ("tie", "load"):
        sources = among(*METERS)
    elif role == "battery":
        # The older inverter models count a hybrid's PV in; 802 is the battery bank alone.
        sources = [
            m for m in among(701, 802, *INVERTERS) if m.id != 802 or m.value("W") is not None
        ]
    else:
        sources = among(*INVERTERS, *METERS)
    read = _measurements(sources[0]) if sources else {}
    if role == "battery" and stores:
        store = (charged or stores)[0]
        read["soc"] = store.point(_soc_name(store), Quantity, scale=PERCENT)
    if not read.get("power_kw") or (role == "battery" and not read.get("soc")):
        raise DeviceError(f"the device has no SunSpec models for the role {role}; {listed}")

    rated_kw = _rated_kw(among(*RATINGS)) or rated_kw
    controls = {"battery": (704, 124), "generator": (704,), "renewable": (704, 123)}.get(role, ())
    options = (_control(model, role, rated_kw) for model in among(*controls))
    return RegisterMap(roles=[role], read=Readings(**read), write=next(filter(None, options), []))


def _soc_name(model: Model) -> str:
    return "ChaState" if model.id == 124 else "SoC"


def _measurements(model: Model) -> dict[str, Any]:
    read: dict[str, Any] = {"power_kw": model.point("W", Quantity, scale=KILO)}
    if model.id in METERS:
        read["import_kwh"] = model.point("TotWhImp", Quantity, scale=KILO)
        read["export_kwh"] = model.point("TotWhExp", Quantity, scale=KILO)
        return read
    state = {701: "InvSt", 802: "State"}.get(model.id, "St")
    read["tripped"] = model.point(state, Flag, true_when=model.codes(state, "FAULT"))
    if model.id in INVERTERS:
        running = "RUNNING" if model.id == 701 else "MPPT"
        awake = model.codes(state, running, "THROTTLED", "FAULT")
        read["awake"] = model.point(state, Flag, true_when=awake)
    return read


def _rated_kw(models: Sequence[Model]) -> float | None:
    """The power of which the device takes percentages."""
    watts = (model.value(name) for model in models for name in ("WMax", "WMaxRtg", "WRtg"))
    return next((each * KILO for each in watts if each), None)


def _control(model: Model, role: Role, rated_kw: float | None) -> list[Write]:
    """The writes that steer by this model, or none if the device does not implement them."""
    if model.id == 124:
        return _storage_rates(model)
    if role == "renewable":
        return _output_limit(model, rated_kw)
    return _active_power(model, rated_kw)


def _active_power(model: Model, rated_kw: float | None) -> list[Write]:
    """Model 704: in watts where the device takes them, otherwise in percent."""
    if model.value("WSet") is not None:
        mode, setpoint = "WATTS", model.point("WSet", Write, holds="power_kw", scale=KILO)
    elif model.value("WSetPct") is not None:
        mode, setpoint = "W_MAX_PCT", _percent(model, "WSetPct", rated_kw)
    else:
        return []
    setup = [_setting(model, "WSetMod", *model.codes("WSetMod", mode))]
    setup.append(_setting(model, "WSetEnaRvrt", 0))
    return _sequence(model, setup, "WSetRvrtTms", [setpoint], "WSetEna")


def _output_limit(model: Model, rated_kw: float | None) -> list[Write]:
    """Models 123 and 704. Some inverters let the limit be written but not read."""
    if model.value("WMaxLimPct_SF") is None:
        return []
    limit = [_percent(model, "WMaxLimPct", rated_kw, off=rated_kw)]
    if model.id == 123:
        return _sequence(model, [], "WMaxLimPct_RvrtTms", limit, "WMaxLim_Ena")
    setup = [_setting(model, "WMaxLimPctEnaRvrt", 0)]
    return _sequence(model, setup, "WMaxLimPctRvrtTms", limit, "WMaxLimPctEna")


def _storage_rates(model: Model) -> list[Write]:
    """Model 124 has limits only; a discharge limit of x and a charge limit of -x leave just x."""
    watts = model.value("WChaMax")
    if not watts or model.value("InOutWRte_SF") is None:
        return []
    most_kw = watts * KILO
    rates = [
        _percent(model, "OutWRte", most_kw),
        _percent(model, "InWRte", most_kw, scale=-most_kw * PERCENT),
    ]
    setup = [_setting(model, "ChaGriSet", *model.codes("ChaGriSet", "GRID"))]
    return _sequence(model, setup, "InOutWRte_RvrtTms", rates, "StorCtl_Mod", on=0b11)


def _percent(model: Model, name: str, whole_kw: float | None, **fields: Any) -> Write | None:
    if not whole_kw:
        return None
    fields = {"holds": "power_kw", "scale": whole_kw * PERCENT, "limit_kw": whole_kw} | fields
    return model.point(name, Write, **fields)


def _setting(model: Model, name: str, value: int) -> Write | None:
    if model.value(name) is None:
        return None
    return model.point(name, Write, holds="constant", on=value, flash=True)


def _sequence(
    model: Model,
    setup: Sequence[Write | None],
    timer: str,
    setpoints: Sequence[Write | None],
    enable: str,
    on: int = 1,
) -> list[Write]:
    """SunSpec does not say what is kept in flash, so only a running timer earns a rewrite."""
    if None in setpoints or model.value(enable) is None:
        return []
    timed = model.value(timer) is not None
    timers = [model.point(timer, Write, holds="revert_s", flash=True)] if timed else []
    live = [*setpoints, model.point(enable, Write, holds="constant", on=on, off=0)]
    return [
        *filter(None, [*setup, *timers]),
        *(write.model_copy(update={"flash": not timed}) for write in filter(None, live)),
    ]
