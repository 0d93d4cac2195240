"""The keys that say where a load's or renewable's forecast and band come from."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from tieline_core.settings import Fraction, NonNegative, Table
from tieline_core.sources import SeriesSource, SeriesSpec


class Uncertain(Table):
    """Whatever is left out is learnt from the site's history.

    Each side of the band is an absolute series, a fraction of the forecast, or learnt.
    """

    forecast_kw: SeriesSpec | None = None
    error_up: NonNegative | None = None
    error_down: Fraction | None = None
    upper_kw: SeriesSpec | None = None
    lower_kw: SeriesSpec | None = None
    history_kw: SeriesSource | None = None
    confidence: Annotated[Fraction, Field(ge=0.5, le=0.99)] = 0.9
    pattern: Literal["load", "solar", "wind"] | None = None

    @model_validator(mode="after")
    def _each_side_has_one_source(self) -> Self:
        for fraction, bound in (("error_up", "upper_kw"), ("error_down", "lower_kw")):
            if getattr(self, fraction) is not None and getattr(self, bound) is not None:
                raise ValueError(f"give {fraction} or {bound}, not both")
        return self
