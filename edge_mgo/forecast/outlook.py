"""One load's or renewable's band for a day, from the best source at hand."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from adapters.series import SeriesLoader
from edge_mgo.forecast.learning import Lesson, brought_forward, learn
from edge_mgo.forecast.model import Pattern, pattern_of
from edge_mgo.forecast.settings import Uncertain
from tieline_core.arrays import Vector
from tieline_core.errors import InputError, located
from tieline_core.scenarios import Band
from tieline_core.series import Series
from tieline_core.sources import SeriesSource
from tieline_core.timegrid import TimeGrid

Kind = Literal["load", "renewable"]

PAPER_ERRORS = {"load": (0.1, 0.1), "renewable": (0.2, 0.1)}
"""Fractions down and up around a given forecast, until its own errors are known."""

STARTING_ERRORS = {"load": (0.4, 0.4), "renewable": (1.0, 1.0)}
"""The same around a site's own forecast, which is poor in its first week."""

LEAST_DAYS = 0.9
"""The history that the site's own forecast needs. A day may have lost a few hours."""

_SIDES = "forecast", "lower", "upper"
_NOTHING = Series.of([], 1, [])
_STANDBY_SHARE_OF_PEAK = 0.05


@dataclass(frozen=True)
class Past:
    """A site's telemetry in kW, and the day-ahead forecasts that it issued."""

    now: datetime
    measured: Series | None = None
    issued: Series | None = None
    planned_at: datetime | None = None
    """When the plan is made, if that is later than `now`."""


@dataclass(frozen=True)
class Outlook:
    band: Band
    source: str
    pattern: Pattern
    band_is_learnt: bool
    range_kw: tuple[float, float]
    """What the quantity can be at all."""
    warning: str | None = None
    is_known: bool = True
    """False while the site's own forecast has too little history to be more than a guess."""
    uncovered: NDArray[np.bool_] | None = None
    """The steps that the given forecast lacks, if it covers only a part of the day."""

    def completed(self, stand_in: Band) -> Band:
        """`stand_in` in the uncovered steps, or in all if the forecast was not a partial one."""
        if self.uncovered is None:
            return stand_in
        pairs = ((getattr(stand_in, side), getattr(self.band, side)) for side in _SIDES)
        return Band(*(np.where(self.uncovered, *pair) for pair in pairs))


def band_for(
    spec: Uncertain,
    kind: Kind,
    grid: TimeGrid,
    loader: SeriesLoader,
    past: Past | None = None,
    rated_kw: float | None = None,
) -> Outlook:
    """With no `past`, as for a case, what is missing is an `InputError`; with one, a warning."""
    inputs = _Inputs(spec, kind, grid, loader, past)
    outlook = _around(inputs.series("forecast_kw"), inputs, rated_kw)
    if inputs.uncovered is None:
        return outlook
    own = _around(None, _Inputs(spec, kind, grid, loader, past), rated_kw)
    outlook = replace(outlook, uncovered=inputs.uncovered)
    # If only steps that have passed are uncovered, nothing is amiss.
    warning = outlook.warning and "; ".join(filter(None, [outlook.warning, own.warning]))
    range_kw = min(outlook.range_kw, own.range_kw)
    band, is_known = outlook.completed(own.band), own.is_known or not warning
    return replace(outlook, band=band, range_kw=range_kw, warning=warning, is_known=is_known)


def _around(forecast: Vector | None, inputs: "_Inputs", rated_kw: float | None) -> Outlook:
    """The band around a given forecast, or with none, around the site's own."""
    spec, kind, grid = inputs.spec, inputs.kind, inputs.grid
    given = forecast is not None
    lesson = None
    if forecast is None:
        lesson = inputs.own_forecast()
        forecast = lesson.forecast if lesson else np.zeros(grid.steps)
    # Bounds and fractions that were set for an outside forecast do not fit a stand-in for it.
    stands_in = not given and spec.forecast_kw is not None
    bounds = [None if stands_in else inputs.series(key) for key in ("lower_kw", "upper_kw")]
    fractions = (None, None) if stands_in else (spec.error_down, spec.error_up)
    if given and any(b is None and f is None for b, f in zip(bounds, fractions, strict=True)):
        lesson = inputs.past_errors()
    if kind == "renewable":
        forecast = np.clip(forecast, 0, rated_kw)

    margins, origins, learnt_sides = [], [], 0
    for side, (bound, fraction) in enumerate(zip(bounds, fractions, strict=True)):
        if bound is not None:
            margins.append(np.maximum(bound - forecast if side else forecast - bound, 0))
            origins.append("the given bounds")
        elif fraction is None and lesson and lesson.margins:
            margins.append(lesson.margins[side])
            learnt_sides += 1
            origins.append(f"past errors at {spec.confidence * 100:g} % confidence")
        else:
            if fraction is None:
                fraction = (PAPER_ERRORS if given else STARTING_ERRORS)[kind][side]
            margins.append(fraction * np.abs(forecast))
            origins.append(f"{fraction * 100:g} % {'up' if side else 'down'}")
    lower, upper = forecast - margins[0], forecast + margins[1]
    if kind == "renewable":
        lower, upper = np.maximum(lower, 0), np.clip(upper, 0, rated_kw)
    elif bounds[0] is None and forecast.min() >= 0:
        lower = np.maximum(lower, 0)
    origin = "the given forecast" if given else _in_words(lesson)
    source = f"{origin}, with a band from {' and '.join(dict.fromkeys(origins))}"
    pattern = spec.pattern or ("load" if kind == "load" else lesson and lesson.pattern)
    return Outlook(
        Band(forecast, lower, upper),
        source,
        pattern or pattern_of(forecast[None]),
        band_is_learnt=learnt_sides == 2,
        range_kw=(0.0 if lower.min() >= 0 else -np.inf, rated_kw or np.inf),
        warning="; ".join(inputs.warnings) or None,
        is_known=given or (lesson is not None and lesson.days_known >= LEAST_DAYS),
    )


def _in_words(lesson: Lesson | None) -> str:
    if lesson is None:
        return "no forecast"
    return f"the site's own {lesson.pattern} forecast from {lesson.days_known:.3g} days of history"


@dataclass
class _Inputs:
    """Reads what the settings name. A running site notes a failure and goes on without."""

    spec: Uncertain
    kind: Kind
    grid: TimeGrid
    loader: SeriesLoader
    past: Past | None
    warnings: list[str] = field(default_factory=list)
    uncovered: NDArray[np.bool_] | None = None
    """The steps that `forecast_kw` lacks, if it has some."""

    def series(self, key: str) -> Vector | None:
        """A forecast may cover a part of the day. A bound must cover as much as the forecast."""
        if (named := getattr(self.spec, key)) is None:
            return None
        is_forecast = key == "forecast_kw"
        stand_in = "the site's own forecast" if is_forecast else "a default"
        cover = self.loader.cover(named, self.grid, "power").under(key)
        if cover.lack and not cover.shares.any():
            self._fail(cover.lack, stand_in)
            return None
        values = cover.nearest() if cover.lack else cover.means
        standby = _STANDBY_SHARE_OF_PEAK * np.abs(values).max()
        if self.kind == "renewable" and values.min() < -max(standby, 0.5):
            cause = (
                f"falls to {values.min():g} kW, but output counts as positive "
                "(scale = -1 turns a file round)"
            )
            self._fail(InputError(cause, field=key), stand_in)
            return None
        if cover.lack is None:
            return values
        uncovered, running = cover.shares == 0, self._running_step
        if self.past and running >= 0 and not uncovered[running : running + 2].all():
            # It begins at the time of asking. The correction of a forecast looks one step back.
            uncovered[max(running - 1, 0) : running + 1] = False
        if is_forecast:
            self.uncovered, stand_in = uncovered, f"{stand_in} for the rest"
        elif self.uncovered is not None:
            uncovered &= ~self.uncovered
        if self.past is None or uncovered[max(running, 0) :].any():
            self._fail(cover.lack, stand_in)
            return values if is_forecast else None
        return values

    def own_forecast(self) -> Lesson | None:
        clock = self.grid.timezone if self.kind == "load" else "UTC"
        imported = brought_forward(self._imported(), self._now, clock)
        history = brought_forward(self._measured().over(imported), self._now, clock)
        if len(history):
            return self._learn(history, None)
        if self.spec.history_kw is not None:
            error = InputError(
                f"has nothing before {self._now:%Y-%m-%d %H:%M %Z}", field="history_kw"
            )
        elif self.past is None:
            error = InputError("is required, unless history_kw is given", field="forecast_kw")
        else:
            return None  # That is no fault in a new site.
        self._fail(error, "zero")
        return None

    def past_errors(self) -> Lesson | None:
        """A forecast file that reaches back over an imported history has errors from the start."""
        history = self._measured().over(self._imported())
        issued = (self.past and self.past.issued) or _NOTHING
        source = self.spec.forecast_kw
        if self.spec.history_kw and isinstance(source, SeriesSource) and source.file:
            with suppress(InputError):  # It was read a moment ago, but may have gone since.
                issued = issued.over(self.loader.whole(source, "power"))
        return self._learn(history, issued) if len(history) and len(issued) else None

    @property
    def _now(self) -> datetime:
        return self.past.now if self.past else self.grid.start

    @property
    def _running_step(self) -> int:
        return self.grid.index_at((self.past and self.past.planned_at) or self._now)

    def _learn(self, history: Series, issued: Series | None) -> Lesson:
        pattern = self.spec.pattern or ("load" if self.kind == "load" else None)
        return learn(history, self.grid, pattern, self.spec.confidence, issued)

    def _measured(self) -> Series:
        return ((self.past and self.past.measured) or _NOTHING).before(self._now)

    def _imported(self) -> Series:
        try:
            if self.spec.history_kw is not None:
                with located(field="history_kw"):
                    return self.loader.whole(self.spec.history_kw, "power").before(self._now)
        except InputError as error:
            self._fail(error, "telemetry alone")
        return _NOTHING

    def _fail(self, error: InputError, stand_in: str) -> None:
        if self.past is None:
            raise error
        self.warnings.append(f"{error}; using {stand_in}")
