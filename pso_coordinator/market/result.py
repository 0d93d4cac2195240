"""The result of one run of a market, as the coordinator stores it."""

from collections.abc import Mapping

from pydantic import BaseModel, ConfigDict, Field

from pso_coordinator.billing.settlement import BillingDay, Commitments
from pso_coordinator.market.clearing import Progress
from tieline_core.arrays import Matrix
from tieline_core.market import SettlementName, Terms
from tieline_core.messages import INTENDED_REASONS, Award
from tieline_core.timegrid import TimeGrid
from tieline_core.timekeeping import Now

DECLINED = "declined: "


class Participation(BaseModel):
    """One site's part in a market."""

    column: int
    """The site's column of the scenario array."""
    tie_limit_kw: float | None = None
    trade_kw: Matrix | None = None
    left_out: str | None = None
    """The reason why the site has no trade."""
    acknowledged: bool = False
    refusal: str | None = None
    """The reason that the site gave for refusing its award."""
    lapsed: bool = False
    """No answer came in time. That counts as a refusal, and the trade is cancelled."""

    @property
    def is_commissioning(self) -> bool:
        """It stayed out because it only observes, or is still learning to forecast."""
        return (self.left_out or "").removeprefix(DECLINED) in INTENDED_REASONS

    @property
    def is_unanswered(self) -> bool:
        return self.trade_kw is not None and not (self.acknowledged or self.lapsed)

    @property
    def agreed_kw(self) -> Matrix | None:
        """The trade, once it is known that the site has accepted it."""
        return self.trade_kw if self.acknowledged and not self.refusal else None


class Run(BaseModel):
    """What it takes to open a run of a market."""

    terms: Terms
    fallback: str | None = None
    without: dict[str, str] = {}
    """The sites that are not invited, each with the reason."""


class MarketResult(BaseModel):
    """If `prices_per_mwh` is `None`, nothing was traded and the terms are kept only for billing."""

    model_config = ConfigDict(populate_by_name=True)

    terms: Terms
    run: int
    sites: dict[str, Participation] = Field(alias="seats")
    """The alias is the name of this field in the database."""
    rounds: list[Progress] = []
    prices_per_mwh: Matrix | None = None
    fallback: str | None = None
    """The prices that were used instead of the grid's own, if those were published too late."""
    settlement: SettlementName = "awarded"
    """The rule for the day. It is fixed when the market opens, because the bids rest on it."""
    spoilt_by: dict[str, str] = {}
    """The sites that kept this run from clearing properly, each with the reason."""
    without: dict[str, str] = {}
    """The sites that this run did not invite, or that a later attempt has not invited."""
    next_run: Run | None = None
    """A later run that is under way. It is stored so that a restart does not drop it."""

    @property
    def market(self) -> str:
        """The name of the market in messages."""
        return self.horizon.label

    @property
    def horizon(self) -> TimeGrid:
        """The steps that the market covers."""
        return self.terms.grid

    @property
    def traded(self) -> bool:
        return self.prices_per_mwh is not None

    @property
    def converged(self) -> bool:
        return self.traded and self.rounds[-1].converged

    def run_for(self, site: str) -> int:
        """Only a higher run makes a site drop a trade that it holds."""
        return self.run + self.sites[site].lapsed

    def is_owed_to(self, site: str, held_run: int) -> bool:
        """Whether a site that holds that run must be sent its award."""
        if site not in self.sites:
            return False
        run = self.run_for(site)
        return held_run < run or (held_run == run and not self.sites[site].acknowledged)

    def award(self, site: str, now: Now) -> Award:
        part = self.sites[site]
        trade_kw = None if part.refusal else part.trade_kw
        return Award.at(
            now.wall,
            market=self.market,
            run=self.run_for(site),
            round=len(self.rounds),
            expires=self.horizon.end,
            terms=self.terms.published(),
            column=part.column,
            settlement=self.settlement,
            trade_kw=trade_kw,
            prices_per_mwh=None if trade_kw is None else self.prices_per_mwh,
            converged=self.converged,
            acknowledged=part.agreed_kw is not None,
        )

    def billing_day(self) -> BillingDay:
        """A day-ahead market covers exactly one billing day, and gives it its prices."""
        return BillingDay(self.terms, tuple(self.sites), self.fallback, self.settlement)

    def commitments(self) -> Commitments:
        """Only scenario 0, the forecast, binds a site. The other scenarios are reserve."""
        prices = self.terms.midpoint if self.prices_per_mwh is None else self.prices_per_mwh
        agreed = {site: part.agreed_kw for site, part in self.sites.items()}
        trade_kw = {site: kw[0] for site, kw in agreed.items() if kw is not None}
        return Commitments(self.run, prices[0], trade_kw)


def tie_limit_kw(
    site: str, roster_kw: Mapping[str, float], result: MarketResult | None
) -> float | None:
    """The roster's, or else what the site declared for that market."""
    part = result.sites.get(site) if result else None
    return roster_kw.get(site, part.tie_limit_kw if part else None)
