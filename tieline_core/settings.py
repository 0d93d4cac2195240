"""The base of every table in a config or case file, and the field types that they share."""

from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo


class Table(BaseModel):
    """Frozen, with no unknown keys, no NaN or infinity, and no text or `true` for a number."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", strict=True, allow_inf_nan=False, defer_build=True
    )


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path.expanduser()


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone; use a name like 'Europe/Berlin'") from None
    return name


def _fraction(value: float) -> float:
    if not 0 <= value <= 1:
        hint = f" (for {value:g} %, write {value / 100:g})" if 1 < value <= 100 else ""
        raise ValueError(f"must be a fraction from 0 to 1, not {value:g}{hint}")
    return value


def _printable(name: str) -> str:
    # Joiners are invisible, but some scripts cannot be spelt without them.
    if not name.replace("\u200c", "").replace("\u200d", "").isprintable() or name != name.strip():
        raise ValueError("must be printable text with no space at either end")
    return name


LocalPath = Annotated[Path, Field(strict=False), AfterValidator(_beside_the_file)]
"""A path that, when relative, starts at the folder of the file that names it."""

ZoneName = Annotated[str, AfterValidator(_known_zone)]
Fraction = Annotated[float, AfterValidator(_fraction)]
Name = Annotated[str, Field(min_length=1, max_length=64), AfterValidator(_printable)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
