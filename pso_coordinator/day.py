"""A market day as the coordinator remembers it."""

from pydantic import BaseModel

from pso_coordinator.clearing import Progress
from tieline_core.arrays import Matrix
from tieline_core.market import Terms
from tieline_core.messages import Award
from tieline_core.timekeeping import Now


class Seat(BaseModel):
    """One site's part in a day."""

    column: int
    trade_kw: Matrix | None = None
    left_out: str | None = None
    """Why it has no trade."""
    acknowledged: bool = False
    refusal: str | None = None

    @property
    def agreed_kw(self) -> Matrix | None:
        """The trade, once both sides are known to hold it."""
        return self.trade_kw if self.acknowledged and not self.refusal else None


class Day(BaseModel):
    """With no `prices_per_mwh` nothing was traded, and the terms serve for billing alone."""

    terms: Terms
    run: int
    seats: dict[str, Seat]
    rounds: list[Progress] = []
    prices_per_mwh: Matrix | None = None
    fallback: str | None = None
    """Which prices stood in for the day's own, if those were late."""

    @property
    def market(self) -> str:
        return self.terms.grid.label

    @property
    def traded(self) -> bool:
        return self.prices_per_mwh is not None

    @property
    def converged(self) -> bool:
        return self.traded and self.rounds[-1].converged

    def award(self, site: str, now: Now) -> Award:
        seat = self.seats[site]
        trade_kw = None if seat.refusal else seat.trade_kw
        return Award.at(
            now.wall,
            market=self.market,
            run=self.run,
            round=len(self.rounds),
            expires=self.terms.grid.end,
            terms=self.terms,
            column=seat.column,
            trade_kw=trade_kw,
            prices_per_mwh=None if trade_kw is None else self.prices_per_mwh,
            converged=self.converged,
            acknowledged=seat.agreed_kw is not None,
        )
