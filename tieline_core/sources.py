"""How a config or case names a series: a number, a list, an address, or a table of settings."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Discriminator, Field, Tag, field_validator, model_validator

from tieline_core.settings import LocalPath, Positive, Table, ZoneName

PLACEHOLDER = re.compile(r"\{(\w*)(?::([^{}]*))?\}")
"""`{date}` or `{start:%Y%m%d%H%M}` in a path or an address."""

_TIME_PLACEHOLDERS = ("date", "next_date", "start", "end")


class Layout(Table):
    """Answers to what a file leaves open. None is needed where the file is clear."""

    column: str | None = None
    time_column: str | None = None
    where: dict[str, str] = Field(default_factory=dict)
    sheet: str | None = None
    timezone: ZoneName | None = None
    stamps: Literal["start", "end", "instant"] | None = None
    step_minutes: Annotated[float, Field(ge=1 / 60, le=1440)] | None = None
    year: Annotated[int, Field(ge=1971, le=2199)] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    unit: str | None = None
    cumulative: bool | None = None
    gaps: Literal["keep", "hold", "interpolate", "zero"] | None = None
    encoding: str | None = None
    max_mb: Annotated[Positive, Field(le=10_000)] = 50.0

    @field_validator("encoding")
    @classmethod
    def _is_known(cls, encoding: str | None) -> str | None:
        try:
            b"a".decode(encoding or "ascii", errors="replace")
        except (LookupError, ValueError):
            raise ValueError(f"{encoding!r} is not an encoding; use a name like 'cp1250'") from None
        return encoding


class SeriesSource(Layout):
    """A file, a drop folder or a feed. A plain string stands for `file` or `url`."""

    file: LocalPath | None = None
    url: str | None = Field(default=None, repr=False)
    token_file: LocalPath | None = None
    headers: dict[str, str] = Field(default_factory=dict, repr=False)
    timeout_s: Annotated[Positive, Field(le=600)] = 20.0
    retries: Annotated[int, Field(ge=0, le=10)] = 2
    refresh_minutes: Annotated[float, Field(ge=1, le=1440)] | None = None
    scale: float = 1.0

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if re.fullmatch(r"[-+\d\s.,]*", value) and value not in (".", ".."):
            raise ValueError(f"{value!r} is text; write a number without quotes, or name a file")
        return {"url" if "://" in value else "file": value}

    @field_validator("url")
    @classmethod
    def _is_http(cls, url: str | None) -> str | None:
        if url is not None and not re.match(r"(?i)https?://[^/?#\s]", url):
            raise ValueError("must begin with http:// or https:// and a host")
        return url

    @model_validator(mode="after")
    def _names_one_place(self) -> Self:
        if (self.file is None) == (self.url is None):
            raise ValueError("needs either file (a file or a folder) or url")
        text = " ".join([self.url or str(self.file), *self.headers.values()])
        names = {found[1] for found in PLACEHOLDER.finditer(text)}
        if self.url and (unknown := names - {*_TIME_PLACEHOLDERS, "token"}):
            known = ", ".join(f"{{{name}}}" for name in (*_TIME_PLACEHOLDERS, "token"))
            raise ValueError(f"{{{min(unknown)}}} is not a placeholder; use {known}")
        if ("token" in names) != (self.token_file is not None):
            raise ValueError("token_file and {token}, in url or headers, need each other")
        return self


def address_shown(url: str) -> str:
    """The scheme and host alone: a key may stand in the user name, the path or the query."""
    return re.sub(r"(?s)^(\w+://)(?:[^/?#]*@)?([^/?#]*).*", r"\1\2", url)


def _form(value: Any) -> str:
    if isinstance(value, list):
        return "list"
    return "source" if isinstance(value, dict | str | SeriesSource) else "number"


SeriesSpec = Annotated[
    Annotated[float, Tag("number")]
    | Annotated[list[float], Tag("list")]
    | Annotated[SeriesSource, Tag("source")],
    Discriminator(_form),
]


def _not_negative(spec: SeriesSpec) -> SeriesSpec:
    if min(listed(spec), default=0.0) < 0:
        raise ValueError("must not be negative")
    return spec


def listed(spec: SeriesSpec | None) -> list[float]:
    """The values that stand in the config itself."""
    if spec is None or isinstance(spec, SeriesSource):
        return []
    return spec if isinstance(spec, list) else [spec]


LimitSpec = Annotated[SeriesSpec, AfterValidator(_not_negative)]
"""A series of limits in kW."""
