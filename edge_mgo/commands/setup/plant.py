"""Each asset's table: the ratings that its device states, and the answers for the rest."""

from dataclasses import dataclass
from typing import Any

from adapters.cli.config_text import ConfigText
from adapters.cli.questions import Parser, Questions, number_of, yes_or_no
from edge_mgo.assets.asset import Asset
from edge_mgo.assets.battery import Battery
from edge_mgo.assets.flexible_load import FlexibleLoad
from edge_mgo.assets.generator import Generator
from edge_mgo.assets.renewable import Renewable
from edge_mgo.commands.setup.members import Member
from tieline_core.reading import Role
from tieline_core.settings import NonNegative, Positive

KINDS: dict[Role, type[Asset]] = {
    kind.role: kind for kind in (Renewable, Generator, Battery, FlexibleLoad)
}

_POSITIVE, _NOT_NEGATIVE = number_of(Positive), number_of(NonNegative)


@dataclass(frozen=True)
class _Key:
    """A key with a `stated` value is not asked for."""

    name: str
    meaning: str
    parse: Parser[Any]
    stated: float | None = None
    default: str | None = None


def describe_asset(text: ConfigText, member: Member, questions: Questions) -> None:
    kind, label = KINDS[member.role], member.found.entry.label
    is_single = kind is FlexibleLoad
    values: dict[str, Any] = {} if is_single else {"name": member.name}
    notes = {}
    for key in _keys(member):
        setting = f"{label}.{key.name}"
        if key.stated and questions.given(setting, key.parse) is None:
            values[key.name], notes[key.name] = key.stated, "as the device states it"
            print(f"{member.name} states {key.name}={key.stated:g}")
        else:
            question = f"{member.name}: {key.meaning}"
            values[key.name] = questions.ask(setting, question, key.parse, key.default)
            notes[key.name] = key.meaning
    others = [key for key in kind.model_fields if key not in (*values, "name")]
    values |= questions.given_among(others, f"{label}.")
    text.table(kind.table, repeated=not is_single)
    text.keys(values, notes)
    if kind is Battery:
        limits = {key: kind.model_fields[key].default for key in ("soc_min", "soc_max")}
        limits = {key: default for key, default in limits.items() if key not in values}
        text.keys(limits, dict.fromkeys(limits, "a fraction of the capacity"))


def _keys(member: Member) -> list[_Key]:
    reading, registers = member.reading, member.register_map
    if member.role == "battery":
        return [
            _Key("capacity_kwh", "capacity in kWh", _POSITIVE, reading.capacity_kwh),
            _Key("charge_kw", "most charging power in kW", _NOT_NEGATIVE, reading.rated_charge_kw),
            _Key("discharge_kw", "most discharging power in kW", _NOT_NEGATIVE, reading.rated_kw),
        ]
    if member.role == "generator":
        stops = _Key("can_stop", "Tieline may start and stop it", yes_or_no, default="no")
        return [
            _Key("max_kw", "most output in kW", _POSITIVE, reading.rated_kw),
            _Key("min_kw", "least output in kW while it runs", _NOT_NEGATIVE, default="0"),
            _Key("cost_per_mwh", "fuel and wear per MWh", number_of(float)),
            *([stops] if registers and registers.engine and registers.engine.request else []),
        ]
    if member.role == "renewable":
        caps = _Key("curtailable", "Tieline may cap its output", yes_or_no, default="no")
        return [
            _Key("rated_kw", "rated output in kW", _POSITIVE, reading.rated_kw, default=""),
            *([caps] if registers and registers.write else []),
        ]
    return [
        _Key("raise_kw", "how far it can be raised, in kW", _NOT_NEGATIVE),
        _Key("lower_kw", "how far it can be lowered, in kW", _NOT_NEGATIVE),
    ]
