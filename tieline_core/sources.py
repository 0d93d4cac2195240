"""How a config or case names a series."""

from typing import Annotated, Any

from pydantic import Discriminator, Tag

from tieline_core.settings import Table


class SeriesSource(Table):
    file: str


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
