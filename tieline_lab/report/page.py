"""A report as data, and its one template. Everything but a plot's SVG is escaped."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from tieline_core.errors import DeliveryError
from tieline_lab.report.plots import Plot


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@dataclass(frozen=True)
class Sheet:
    """A table. The first row is its header, and the first column names the rows."""

    rows: Sequence[Sequence[str]]
    caption: str = ""


@dataclass(frozen=True)
class Section:
    """Each text is a paragraph, and a list of texts a bulleted list."""

    title: str
    parts: Sequence[str | list[str] | Sheet | Plot]


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str
    sections: Sequence[Section]
    headlines: Sequence[tuple[str, str]] = field(default_factory=list)
    """Figures for the top of the page, each with what it means."""

    def html(self) -> str:
        templates = Environment(
            loader=PackageLoader("tieline_lab.report", "."),
            autoescape=True,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        return templates.get_template("page.html").render(page=self)

    def write(self, path: Path) -> None:
        try:
            path.write_text(self.html(), encoding="utf-8", errors="replace")
        except OSError as error:
            raise DeliveryError(f"{path}: cannot be written: {error.strerror}") from None
