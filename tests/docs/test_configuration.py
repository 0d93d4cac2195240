"""docs/configuration.md has every key of both daemons' configs, with its default, and no other."""

import re
import typing
from pathlib import Path

import pytest
from pydantic import BaseModel

from edge_mgo.config import SiteConfig
from pso_coordinator.config import CoordinatorConfig

PAGE = (Path(__file__).parents[2] / "docs/configuration.md").read_text()
SECTIONS = {
    "SiteConfig": ["Plant", "Site only", "Both daemons"],
    "CoordinatorConfig": ["Coordinator only", "Both daemons"],
    "Calendar": ["`[horizon]`"],
    "MarketRules": ["`[market]`"],
    "Load": ["`[load]`"],
    "Renewable": ["`[load]`", "`[[renewables]]`"],
    "Generator": ["`[[generators]]`"],
    "Battery": ["`[[batteries]]`"],
    "Inverter": ["`[[inverters]]`"],
    "FlexibleLoad": ["`[flexible_load]`"],
    "Control": ["`[control]`"],
    "Timetable": ["`[timetable]`"],
    "ClearingSettings": ["`[clearing]`"],
    "Deadlines": ["`[deadlines]`"],
    "DeviceSettings": ["`[devices.NAME]` and `[meter]`"],
    "BrokerSettings": ["`[broker]`"],
    "PageSettings": ["`[page]`"],
    "OwnerPageSettings": ["`[page]`"],
    "NotifySettings": ["`[notify]`"],
    "MonitorSettings": ["`[monitor]`"],
    "SimulationSettings": ["`[simulation]`"],
    "SeriesSource": ["A series from a file or feed"],
    "Spot": ["A tariff"],
    "TimeOfUse": ["A tariff"],
    "Period": ["A tariff"],
}
DEPENDS_ON_OTHER_KEYS = {("BrokerSettings", "port"), ("BrokerSettings", "tls")}


def models_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
        inner = [field.annotation for field in annotation.model_fields.values()]
    else:
        inner = typing.get_args(annotation)
    for each in inner:
        yield from models_in(each)


MODELS = {m.__name__: m for root in (SiteConfig, CoordinatorConfig) for m in models_in(root)}


def documented(heading):
    """Each key of the section's table, with the default that stands for it."""
    section = re.search(rf"^#+ {re.escape(heading)}\n(.*?)(?=^#|\Z)", PAGE, re.M | re.S)[1]
    found = {}
    for keys, defaults in re.findall(r"^\| (`.+?`) \|(.*?)\|", section, re.M):
        names, values = re.findall(r"`(\w+)`", keys), defaults.strip().replace("`", "").split(", ")
        found |= zip(names, values if len(values) == len(names) else values[:1] * 9, strict=False)
    return found


def as_written(default):
    if isinstance(default, bool):
        return str(default).lower()
    return f"{default:g}" if isinstance(default, int | float) else default


@pytest.mark.parametrize("name", MODELS)
def test_every_key_is_listed_with_its_default(name):
    listed = {key: value for each in SECTIONS[name] for key, value in documented(each).items()}
    fields = MODELS[name].model_fields
    assert fields.keys() <= listed.keys()
    plain = {
        key: as_written(field.default)
        for key, field in fields.items()
        if isinstance(field.default, int | float | str)
        and field.default != ""
        and (name, key) not in DEPENDS_ON_OTHER_KEYS
    }
    assert {key: listed[key] for key in plain} == plain


@pytest.mark.parametrize("heading", sorted({h for each in SECTIONS.values() for h in each}))
def test_no_other_key_is_listed(heading):
    keys = {k for name, hs in SECTIONS.items() if heading in hs for k in MODELS[name].model_fields}
    assert documented(heading).keys() <= keys
