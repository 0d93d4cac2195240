"""A profile: the file that says which registers of a device mean what."""

import difflib
from functools import cache, cached_property
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from adapters.modbus.points import COILS, HOLDING, MOST_REGISTERS, Flag, Image, Point, Quantity
from adapters.tomlfile import load_toml
from tieline_core.errors import InputError
from tieline_core.reading import Reading, Role
from tieline_core.settings import Positive, Table

SHIPPED = Path(__file__).parent / "profiles"
SETPOINTS = ("power_kw", "magnitude_kw", "tie_kw")

UnitId = Annotated[int, Field(ge=0, le=255)]


class Write(Point):
    """One register of a command. `on` is a constant's value; `off` is written on release."""

    holds: Literal["power_kw", "magnitude_kw", "direction", "tie_kw", "revert_s", "constant"]
    on: float | None = None
    off: float | None = None
    supply: int | None = None
    absorb: int | None = None
    idle: int | None = None
    limit_kw: Positive | None = None
    flash: bool = False

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.function not in (COILS, HOLDING):
            raise ValueError("only coils (function 1) and holding registers (3) can be written")
        if (self.holds == "constant") != (self.on is not None):
            raise ValueError('on goes with holds = "constant", and that needs it')
        codes = (self.supply, self.absorb, self.idle)
        if any((self.holds == "direction") != (code is not None) for code in codes):
            raise ValueError('supply, absorb and idle go with holds = "direction", all three')
        return self


class Readings(Table):
    power_kw: Quantity | None = None
    soc: Quantity | None = None
    import_kwh: Quantity | None = None
    export_kwh: Quantity | None = None
    tripped: Flag | None = None
    breaker_closed: Flag | None = None
    awake: Flag | None = None

    @cached_property
    def counters(self) -> list[Point]:
        return _terms(self.import_kwh, self.export_kwh)

    @cached_property
    def points(self) -> list[Point]:
        flags = filter(None, (self.tripped, self.breaker_closed, self.awake))
        return [*_terms(self.power_kw, self.soc), *flags, *self.counters]

    def decode(self, image: Image) -> Reading:
        return Reading(
            power_kw=self.power_kw.total(image) if self.power_kw else None,
            soc=self.soc.total(image) if self.soc else None,
            import_kwh=self.import_kwh.total(image) if self.import_kwh else None,
            export_kwh=self.export_kwh.total(image) if self.export_kwh else None,
            tripped=self.tripped.state(image) if self.tripped else None,
            breaker_closed=self.breaker_closed.state(image) if self.breaker_closed else None,
        )


def _terms(*quantities: Quantity | None) -> list[Point]:
    return [term for quantity in quantities if quantity for term in quantity.terms]


class RegisterMap(Table):
    """What to read, and what to write in which order, for a device in one of `roles`."""

    roles: Annotated[list[Role], Field(min_length=1)]
    read: Readings
    write: list[Write] = Field(default_factory=list)
    watchdog_s: Positive | None = None

    @model_validator(mode="after")
    def _serves_its_roles(self) -> Self:
        for role in self.roles:
            needs = {"breaker": ["breaker_closed"], "battery": ["power_kw", "soc"]}
            for name in needs.get(role, ["power_kw"]):
                if getattr(self.read, name) is None:
                    raise ValueError(f"the role {role} needs read.{name}")
        return self

    @model_validator(mode="after")
    def _commands_safely(self) -> Self:
        if not self.write:
            return self
        held = [write.holds for write in self.write]
        setpoints = [n for n, holds in enumerate(held) if holds in SETPOINTS]
        if not setpoints:
            raise ValueError(f"write needs a register that holds one of {', '.join(SETPOINTS)}")
        if ("magnitude_kw" in held) != ("direction" in held):
            raise ValueError("magnitude_kw and direction go together")
        if all(write.off is None for write in self.write):
            raise ValueError("no write has an off value, so control could never be handed back")
        if any(w.holds == "constant" and w.off is not None for w in self.write[: setpoints[-1]]):
            raise ValueError("list the setpoint before its enable, or an old one would take effect")
        if self.reverts and all(write.flash for write in self.write):
            raise ValueError("every write is to flash, so none could refresh the revert timer")
        return self

    @property
    def acts_at_tie(self) -> bool:
        return any(write.holds == "tie_kw" for write in self.write)

    @property
    def reverts(self) -> bool:
        return self.watchdog_s is not None or any(w.holds == "revert_s" for w in self.write)


class Profile(Table):
    description: str = ""
    aliases: list[str] = Field(default_factory=list)
    unit: UnitId = 1
    max_read: Annotated[int, Field(ge=4, le=MOST_REGISTERS)] = MOST_REGISTERS
    max_gap: Annotated[int, Field(ge=0, le=MOST_REGISTERS)] = 0
    write_function: Literal[6, 16] = 16
    discover: Literal["sunspec"] | None = None
    map: list[RegisterMap] = Field(default_factory=list)

    @model_validator(mode="after")
    def _has_one_map_a_role(self) -> Self:
        if bool(self.map) == bool(self.discover):
            raise ValueError('needs either [[map]] tables or discover = "sunspec"')
        for role in self.roles:
            if self.roles.count(role) > 1:
                raise ValueError(f"the role {role} is listed twice")
        return self

    @property
    def roles(self) -> list[Role]:
        if self.discover:
            return ["battery", "renewable", "generator", "tie", "load"]
        return [role for register_map in self.map for role in register_map.roles]

    def map_for(self, role: Role | None) -> RegisterMap | None:
        """With no role, the first map."""
        return next((each for each in self.map if role is None or role in each.roles), None)

    def check_role(self, role: Role | None) -> None:
        if role is not None and role not in self.roles:
            raise InputError(f"cannot serve as {role}, only as {', '.join(self.roles)}")


def shipped_names() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def resolve_profile(name: str, folder: Path = Path()) -> str:
    """The full name of a shipped profile, or the absolute path of a user's own."""
    if name.lower().endswith(".toml") or "/" in name:
        return str((folder / Path(name).expanduser()).absolute())
    names = shipped_names()
    wanted = name.strip().lower().replace("_", "-").replace(" ", "-")
    if wanted in names:
        return wanted
    matches = [each for each in names if wanted in _shipped(each).aliases]
    matches = matches or [each for each in names if each.startswith(wanted)]
    if len(matches) == 1:
        return matches[0]
    close = [] if matches else difflib.get_close_matches(wanted, names, n=1)
    raise InputError(
        f"{name!r} {'fits several profiles' if matches else 'is not a profile'}"
        f"{f' (did you mean {close[0]}?)' if close else ''}; "
        f"use one of {', '.join(matches or names)}, or the path of a .toml file"
    )


def load_profile(name: str) -> Profile:
    """Raises `InputError`."""
    resolved = resolve_profile(name)
    return load_toml(Path(resolved), Profile) if "/" in resolved else _shipped(resolved)


@cache
def _shipped(name: str) -> Profile:
    return load_toml(SHIPPED / f"{name}.toml", Profile)
