"""What every clearing method has in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import Annotated, Literal

from pydantic import Field

from tieline_core.arrays import Matrix
from tieline_core.offers import Offer, Standing
from tieline_core.settings import Positive, Table

Standings = Mapping[str, Standing]
NONE: Standings = MappingProxyType({})


class ClearingSettings(Table):
    method: Literal["auto", "subgradient"] = "auto"
    step: Positive = 4.0
    """For `subgradient`: the change in price per MWh for each MW of net bid."""
    tolerance_kw: Positive | None = None
    max_rounds: Annotated[int, Field(ge=1)] = 400


class Progress(Table):
    """The outcome of one round."""

    mismatch_kw: float
    tolerance_kw: float
    converged: bool


class Method(ABC):
    @property
    @abstractmethod
    def prices_per_mwh(self) -> Matrix:
        """The prices to award with the latest bids, were the market to stop now."""

    @abstractmethod
    def offer(self, site: str) -> Offer: ...

    @abstractmethod
    def take(self, bids_kw: Mapping[str, Matrix], standings: Standings = NONE) -> Progress:
        """Close a round. A site with no bid has left the market and does not return."""

    def hurry(self, spent: float) -> None:
        """Note the part of the market's rounds or time that the next round will have used up."""
        return

    @property
    def is_trial(self) -> bool:
        """Whether the latest bids only answered a question, and must not be awarded."""
        return False
