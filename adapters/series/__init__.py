"""Prices, forecasts and histories from the files and feeds that users have."""

from adapters.series.loader import SeriesLoader
from tieline_core.series import SeriesMissing

__all__ = ["SeriesLoader", "SeriesMissing"]
