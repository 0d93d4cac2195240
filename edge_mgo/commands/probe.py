"""`edge-mgo probe`: reads one device once, for commissioning. It never writes."""

from __future__ import annotations

import argparse
import logging
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, get_args

from adapters.cli.console import print_json
from tieline_core.errors import DeliveryError, InputError, located
from tieline_core.reading import Role

if TYPE_CHECKING:
    from adapters.modbus.device import DeviceSpec

log = logging.getLogger(__name__)


def add_to(commands: argparse._SubParsersAction[Any]) -> None:
    parser = commands.add_parser(
        "probe", help="read one device once", description="Read one device once. Never writes."
    )
    parser.add_argument(
        "address", help="tcp://HOST:PORT, rtu+tcp://HOST:PORT or rtu:///dev/ttyUSB0?baud=9600"
    )
    parser.add_argument(
        "--profile", default="sunspec", help="a shipped name or a .toml file (default: sunspec)"
    )
    parser.add_argument("--unit", type=int, help="the Modbus unit (default: the profile's)")
    parser.add_argument(
        "--engine-unit", type=int, help="the unit of a generator's state (default: --unit)"
    )
    parser.add_argument(
        "--role", choices=get_args(Role), help="read it as a site would in this role"
    )
    parser.add_argument(
        "--model", type=int, action="append", default=[], help="a SunSpec model to prefer"
    )
    parser.add_argument("--invert", action="store_true", help="the meter is wired in reverse")
    parser.add_argument(
        "--ct-reversed", action="store_true", help="as --invert, and also for a SolarEdge meter"
    )
    parser.add_argument("--scale", type=float, default=1.0, metavar="N", help="a CT ratio")
    parser.add_argument("--timeout", type=float, default=2.0, metavar="SECONDS")
    parser.add_argument("--json", action="store_true", help="print one JSON document")
    parser.set_defaults(handler=_probe)


def _probe(arguments: argparse.Namespace) -> None:
    import asyncio

    report = asyncio.run(_survey(_spec(arguments)))
    if arguments.json:
        print_json(report)
    else:
        print(_as_text(report))


def _spec(arguments: argparse.Namespace) -> DeviceSpec:
    from pydantic import ValidationError

    from adapters.modbus.device import DeviceSpec
    from adapters.modbus.profile import load_profile
    from adapters.modbus.settings import DeviceSettings

    try:
        settings = DeviceSettings(
            address=arguments.address,
            profile=arguments.profile,
            unit=arguments.unit,
            engine_unit=arguments.engine_unit,
            invert=arguments.invert,
            ct_reversed=arguments.ct_reversed,
            scale=arguments.scale,
            timeout_s=arguments.timeout,
            models=arguments.model,
        )
    except ValidationError as failure:
        error = failure.errors()[0]
        cause = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
        raise InputError(cause, field="".join(map(str, error["loc"])).removesuffix("_s")) from None
    with located(field=settings.profile):
        load_profile(settings.profile).check_role(arguments.role)
    return DeviceSpec(settings, arguments.role)


async def _survey(spec: DeviceSpec) -> dict[str, Any]:
    from adapters.modbus.device import DeviceError, open_devices
    from adapters.modbus.hints import hint_for, read_once
    from adapters.modbus.identify import is_believable

    async with open_devices({"probed": spec}) as devices:
        device = devices["probed"]
        try:
            reading = await read_once(device)
        except DeviceError as error:
            hint = await hint_for(device)
            raise DeliveryError(f"{error}\nHint: {hint}" if hint else str(error)) from None
        assert device.register_map
        role = spec.role or device.register_map.roles[0]
        if not is_believable(reading, role) and (hint := await hint_for(device)):
            log.warning("the reading looks wrong: %s", hint)
    engine = device.register_map.engine
    common = next((model for model in device.models if model.id == 1), None)
    return {
        **asdict(reading),
        "profile": spec.settings.profile,
        "unit": device.unit.id,
        "role": role,
        "steerable": bool(device.register_map.write),
        "startable": bool(engine and engine.request),
        "reverts": device.reverts,
        "manufacturer": common.text("Mn") if common else None,
        "product": common.text("Md") if common else None,
        "models": [model.id for model in device.models],
    }


def _as_text(report: dict[str, Any]) -> str:
    def shown(key: str, form: str) -> str:
        return "" if report[key] is None else form.format(report[key])

    def either(key: str, yes: str, no: str) -> str:
        return "" if report[key] is None else yes if report[key] else no

    positive = {"tie": "importing", "load": "consuming", "flexible_load": "lowered"}
    sign = positive.get(report["role"], "supplying the site")
    power = shown("power_kw", f"{{:.3f}} kW (positive when {sign})")
    timer = either("reverts", "with a revert timer", "with NO revert timer")

    def listed(*parts: str) -> str:
        return ", ".join(filter(None, parts))

    control = listed(
        either("steerable", f"takes a setpoint, {timer}", ""),
        either("startable", "can be started and stopped", ""),
    )
    supply, absorb = ("discharge", "charge") if report["role"] == "battery" else ("up", "down")
    rows = {
        "Device": f"{shown('manufacturer', '{}')} {shown('product', '{}')}".strip(),
        "Profile": f"{report['profile']}, unit {report['unit']}, read as {report['role']}",
        "Models": ", ".join(map(str, report["models"])),
        "Power": power or ("" if report["role"] == "breaker" else "no reading"),
        "Charge": shown("soc", "{:.1%}"),
        "Limits": listed(
            shown("discharge_limit_kw", f"{{:g}} kW {supply}"),
            shown("charge_limit_kw", f"{{:g}} kW {absorb}"),
        ),
        "Rating": listed(
            shown("rated_kw", "{:g} kW output"),
            shown("rated_charge_kw", "{:g} kW charge"),
            shown("capacity_kwh", "{:g} kWh"),
        ),
        "Imported": shown("import_kwh", "{:.3f} kWh"),
        "Exported": shown("export_kwh", "{:.3f} kWh"),
        "Engine": "failed to start" if report["engine"] == "failed" else shown("engine", "{}"),
        "Mode": either("in_auto", "auto", "NOT in auto, so it ignores a run request"),
        "Tripped": either("tripped", "yes", "no"),
        "Breaker": either("breaker_closed", "closed", "open"),
        "Control": control or "monitored only",
    }
    # The device chose some of this text, and must not steer the terminal with it.
    lines = (f"{name:<9} {text}" for name, text in rows.items() if text)
    return "\n".join("".join(filter(str.isprintable, line)) for line in lines)
