"""The strategies that plan. They run the product itself, as a community in memory."""

from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import datetime

from edge_mgo.control.settings import Control
from edge_mgo.control.state import Setpoints
from edge_mgo.market.schedules import Schedule
from edge_mgo.planning import SolverName
from edge_mgo.records.kinds import Record
from edge_mgo.records.store import Store
from pso_coordinator.billing.statements import WAIT_FOR_READINGS
from pso_coordinator.config import CoordinatorConfig
from tieline_core.messages import MeterReading, Receipt
from tieline_core.timekeeping import Now
from tieline_lab.backtest.books import Books
from tieline_lab.backtest.forecasts import Bands
from tieline_lab.backtest.history import History
from tieline_lab.backtest.sources import HistorySources
from tieline_lab.inmemory.community import InMemoryCommunity
from tieline_lab.inmemory.network import Network
from tieline_lab.simulator.site import SimulatedSite


class Operation:
    """`forecasts` holds the bands of each site for each day."""

    def __init__(
        self,
        history: History,
        forecasts: Sequence[Sequence[Bands]],
        sites: Sequence[SimulatedSite],
        books: Books,
        solver: SolverName,
        *,
        cooperative: bool,
        deterministic: bool,
        rolling: bool = False,
    ) -> None:
        self._history, self._books, self._end = history, books, history.days[-1].terms.grid.end
        file, first = history.file, history.days[0]
        config = CoordinatorConfig(
            sites=[plant.name for plant in history.plants],
            horizon=file.horizon.model_copy(update={"start": first.terms.grid.start}),
            market=file.market.model_copy(
                update={
                    "deterministic": deterministic,
                    "settlement": "metered" if rolling and cooperative else "awarded",
                }
            ),
            timetable=file.timetable,
            clearing=file.clearing,
            shares=file.shares,
            tie_limits_kw={plant.name: plant.tie_limit_kw for plant in history.plants},
        )
        cycle_s = 3600 * history.step_hours / history.cycles_per_step
        self._stores = {
            name: _SiteStore(at_once=file.market.peak_per_kw > 0) for name in config.sites
        }
        self._community = InMemoryCommunity(
            config,
            sites,
            Control(
                cycle_s=cycle_s,
                smoothing_s=0.0,
                meter_lag_s=0.0,
                response_s=0.0,
                rolling=rolling,
                replan_minutes=file.timetable.reclear_minutes,
            ),
            HistorySources(history, forecasts, config.market, solver),
            Network(as_json=False),
            _PastNow(first.opening, first.opening.timestamp()),
            trading=cooperative,
            site_stores=self._stores,
        )
        self._trading = cooperative
        self._traded: set[str] = set()
        self._community.cycle()  # This clears the first day's market.

    def steer(self, at: datetime) -> list[Setpoints]:
        self._community.now = _PastNow(at, at.timestamp())
        reclearing = self._community.coordinator.reclearing
        before, setpoints = reclearing.latest, self._community.cycle()
        if reclearing.latest and reclearing.latest is not before and at < self._end:
            self._books.reclear_rounds.append(reclearing.latest.rounds)
        return list(setpoints.values())

    def end_day(self, index: int, steps: slice) -> None:
        for store in self._stores.values():
            store.day_has_ended = True
        books = self._books
        result = self._community.coordinator.result(self._history.days[index].terms.grid)
        if result and result.traded:
            self._traded.add(result.market)
            books.rounds.append(len(result.rounds))
            books.markets_stopped_early += not result.converged
            agreed_kw = result.commitments().trade_kw
            for place, name in enumerate(result.sites):
                if name in agreed_kw:
                    books.agreed_kw[place, steps] = agreed_kw[name]

    def end_period(self) -> None:
        """Run on until the last day is billed, and then copy the statements into the books."""
        books, store = self._books, self._community.coordinator_store
        days = [day.terms.grid for day in self._history.days]
        for at in (days[-1].end, days[-1].end + WAIT_FOR_READINGS):
            self.steer(at)
        keys = [day.label for day in days]
        # The books work out the peak charge themselves, since a period may end within a month.
        statements = store.statements(keys[0], keys[-1])
        cents = {(site, s.market): s.total_cents - s.peak_cents for site, s in statements}
        books.bills[:] = [[cents[site, key] / 100 for key in keys] for site in self._stores]
        ledger = store.ledger(keys[0], keys[-1])
        income_cents = sum(line.income_cents for line in ledger if self._trading)
        books.operator_income = income_cents / 100
        books.replans = sum(n - 1 for each in self._stores.values() for n in each.plans.values())
        for market, bidding, problem in dict.fromkeys(self._community.failures):
            if market in keys:
                loss = "no bid: " if market in self._traded else "no market: "
                books.failures.append(f"{market}: {loss if bidding else ''}{problem}")


class _PastNow(Now):
    """A daemon takes a date before 2000 for an unset clock, but a history may be that old."""

    @property
    def is_set(self) -> bool:
        return True


class _SiteStore(Store):
    """No site restarts or forecasts from its telemetry, so this holds only unsent meter readings.

    It hands them over once a day, which gives the same bills and takes less time. Only the month's
    peak needs them `at_once`.
    """

    def __init__(self, *, at_once: bool) -> None:
        super().__init__(None)
        self._at_once = at_once
        self.plans: Counter[str] = Counter()
        """How many plans were put in force for each day."""
        self.day_has_ended = False
        self._readings: list[MeterReading] = []

    def keep(self, records: Iterable[Record]) -> bool:
        for record in records:
            if type(record) is MeterReading:
                self._readings.append(record)
            elif type(record) is Receipt:
                self._readings = [r for r in self._readings if r.start not in record.starts]
                self.day_has_ended = False
            elif type(record) is Schedule:
                self.plans[record.market] += 1
        return True

    def undelivered(self) -> list[MeterReading]:
        return list(self._readings) if self.day_has_ended or self._at_once else []
