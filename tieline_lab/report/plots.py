"""Matplotlib figures as inline SVG, in one style. Labels stay text: no `$` starts a formula."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from markupsafe import Markup
from matplotlib import cycler, rc_context  # type: ignore[attr-defined]
from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, ORANGE, GREEN, PURPLE, GREY, RED = COLOURS = (
    "#0b6aa8",
    "#d98200",
    "#12876a",
    "#a8559a",
    "#667380",
    "#c2372e",
)
"""Distinct to colour-blind readers too."""

_STYLE: Any = {
    "svg.fonttype": "none",
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#9aa5b0",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 10),
    "grid.color": "#e8ecef",
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "date.converter": "concise",
}


@dataclass(frozen=True)
class Plot:
    svg: Markup
    caption: str


def plot(caption: str, titles: Sequence[str], draw: Callable[[Axes, int], None]) -> Plot:
    """A panel for each title, two to a row, under one legend. `draw` gets the panel's number."""
    columns = min(len(titles), 2)
    rows = math.ceil(len(titles) / columns)
    # Salted by the caption, ids repeat from run to run and differ from plot to plot.
    with rc_context(_STYLE | {"svg.hashsalt": caption}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The browser draws the text.
        figure = Figure(figsize=(9.6, 0.8 + 2.4 * rows), layout="constrained")
        legend: dict[str, Any] = {}
        for index, title in enumerate(titles):
            axes = figure.add_subplot(rows, columns, index + 1, title=title)
            draw(axes, index)
            handles, labels = axes.get_legend_handles_labels()
            legend |= dict(zip(labels, handles, strict=True))
        if legend:
            figure.legend(list(legend.values()), list(legend), loc="outside upper left", ncols=5)
        svg = io.StringIO()
        unset = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(svg, format="svg", metadata=unset)
    text = svg.getvalue()
    return Plot(Markup(text[text.index("<svg") :]), caption)
