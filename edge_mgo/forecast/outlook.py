"""One load's or renewable's band for a day, from the best source at hand."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

import numpy as np

from adapters.series import SeriesLoader
from edge_mgo.forecast.settings import Uncertain
from tieline_core.errors import InputError, located
from tieline_core.scenarios import Band
from tieline_core.series import Series
from tieline_core.timegrid import TimeGrid

Kind = Literal["load", "renewable"]

PAPER_ERRORS = {"load": (0.1, 0.1), "renewable": (0.1, 0.2)}


@dataclass(frozen=True)
class Past:
    now: datetime
    measured: Series | None = None
    issued: Series | None = None


@dataclass(frozen=True)
class Outlook:
    band: Band
    source: str
    warning: str | None = None


def band_for(
    spec: Uncertain,
    kind: Kind,
    grid: TimeGrid,
    loader: SeriesLoader,
    past: Past | None = None,
    rated_kw: float | None = None,
) -> Outlook:
    if spec.forecast_kw is not None:
        with located(field="forecast_kw"):
            forecast = loader.values(spec.forecast_kw, grid, "power")
    elif past is None:
        raise InputError("is required, unless history_kw is given", field="forecast_kw")
    else:
        forecast = np.full(grid.steps, past.measured.values.mean() if past.measured else 0.0)
    up, down = PAPER_ERRORS[kind]
    up = up if spec.error_up is None else spec.error_up
    down = down if spec.error_down is None else spec.error_down
    return Outlook(Band.relative(forecast, up, down), "forecast_kw")
