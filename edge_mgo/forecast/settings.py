"""The keys that say where a load's or renewable's forecast and band come from."""

from tieline_core.settings import Fraction, NonNegative, Table
from tieline_core.sources import SeriesSpec


class Uncertain(Table):
    forecast_kw: SeriesSpec | None = None
    error_up: NonNegative | None = None
    error_down: Fraction | None = None
