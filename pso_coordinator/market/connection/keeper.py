"""Keeps the shared connection: it knows the month's peak, and what each price may leave free."""

import logging
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

import numpy as np

from pso_coordinator.billing.month import Month
from pso_coordinator.billing.peak import Peak, month_peak
from pso_coordinator.billing.records import BillingRecords
from pso_coordinator.market.balancing import Room, Unseen
from pso_coordinator.market.connection.allowances import Allowances
from pso_coordinator.market.connection.gauge import Gauge
from pso_coordinator.market.presence import Member
from pso_coordinator.market.reclearing import Clearing, awarded_kw, terms_ahead
from pso_coordinator.market.result import MarketResult
from tieline_core.connection import NO_LIMIT_KW, Connection, shares_by
from tieline_core.market import Terms
from tieline_core.messages import MeterReading
from tieline_core.reading import Reading
from tieline_core.timegrid import Calendar
from tieline_core.timekeeping import Now

log = logging.getLogger(__name__)

_TOO_LARGE = (
    "%s declares a tie of %g kW, which counts as %g kW for its share of the connection; "
    "if it is true, put it in [tie_limits_kw]"
)


class Keeper:
    def __init__(
        self,
        calendar: Calendar,
        members: Mapping[str, Member],
        shares: Mapping[str, float],
        roster_limits_kw: Mapping[str, float],
        store: BillingRecords,
    ) -> None:
        self._calendar, self._members, self._shares, self._store = calendar, members, shares, store
        self._roster_limits_kw = roster_limits_kw
        self.gauge = Gauge(calendar, self._keep_reading)
        self.allowances = Allowances()
        self._peaks: dict[Month, Peak | None] = {}
        self._basis: object = None
        self._planned_peak: tuple[str, float] = "", 0.0

    def readings_have_come(self) -> None:
        self._peaks = {}

    def peak(self, at: datetime) -> Peak | None:
        """The highest step that has been measured in the month of `at`."""
        timezone = self._calendar.timezone
        if (month := Month.at(at, timezone)) not in self._peaks:
            self._peaks[month] = month_peak(self._store, at, timezone)
        return self._peaks[month]

    def for_a_new_day(self, terms: Terms) -> Terms:
        """The config's `peak_so_far_kw` holds for the first month in the records, and no other."""
        month = Month.at(terms.grid.start, self._calendar.timezone)
        if terms.connection and self._store.has_day_before(month):
            terms = _with(terms, peak_so_far_kw=0.0, peak_before_kw=0.0)
        return self.up_to_date(terms)

    def up_to_date(self, terms: Terms) -> Terms:
        if not (terms.connection and terms.connection.peak_per_kw):
            return terms
        return _with(terms, peak_so_far_kw=self._peak_kw(terms.connection, terms.grid.start))

    def with_shares(self, result: MarketResult, before: MarketResult | None) -> MarketResult:
        """What `[shares]` leaves goes by tie limits. One that was never told counts as the mean."""
        for site, part in result.sites.items():
            if part.tie_limit_kw is None and before and site in before.sites:
                part.tie_limit_kw = before.sites[site].tie_limit_kw
        known = self._believed_limits_kw(result)
        usual_kw = float(np.mean([*known.values()] or [1.0]))
        rest = max(1 - sum(self._shares.values()), 0.0)
        sizes = {s: known.get(s, usual_kw) for s in result.sites if s not in self._shares}
        shares = {site: rest * share for site, share in shares_by(sizes).items()}
        result.terms = _with(result.terms, shares=shares_by({**self._shares, **shares}))
        return result

    def allot(self, days: Sequence[MarketResult], latest: Clearing | None, now: Now) -> bool:
        """Issue allowances if the plans have changed, or who is up. Returns true if so."""
        laggards = self.allowances.laggards(now)
        up = [s for s, member in self._members.items() if member.is_up(now) and s not in laggards]
        basis = [day.run for day in days], days[0].market, latest and latest.at, up
        if not up or basis == self._basis:
            return False
        self._basis, horizon = basis, self._calendar.rolling_horizon(now.wall)
        connection = self.up_to_date(terms_ahead(days, self._calendar, horizon)).connection
        assert connection
        planned_kw = {site: awarded_kw(days, horizon, [site])[0] for site in up}
        if latest and latest.horizon.covers(now.wall):
            for site in latest.trades_kw.keys() & planned_kw.keys():
                kw = latest.trades_kw[site][latest.horizon.index_at(now.wall) :][: horizon.steps]
                planned_kw[site][: len(kw)] = kw
        limit_kw, net_kw = connection.import_limit_kw.copy(), np.sum([*planned_kw.values()], axis=0)
        for steps, so_far_kw in connection.peaks_so_far(horizon) if connection.peak_per_kw else ():
            peak_kw = max(so_far_kw, float(net_kw[steps].max()))
            limit_kw[steps] = limit_kw[steps].clip(max=peak_kw)
            if not steps.start:
                self._planned_peak = horizon.month, peak_kw
        capped = connection.model_copy(update={"import_limit_kw": limit_kw})
        self.allowances.issue(capped, horizon, planned_kw, now)
        return True

    def measure(self, now: Now, reading: Reading, today: Terms | None) -> None:
        ties_kw = [
            m.presence.tie_kw if m.presence and m.is_up(now) else None
            for m in self._members.values()
        ]
        size_kw = None
        if today and today.connection and None not in ties_kw:
            limits_kw = today.connection.import_limit_kw, today.connection.export_limit_kw
            sizes_kw = [kw.max() for kw in limits_kw if kw.max() < NO_LIMIT_KW]
            size_kw = float(max([*sizes_kw, sum(abs(kw or 0.0) for kw in ties_kw)]))
        self.gauge.take(now, reading, sum(kw or 0.0 for kw in ties_kw), size_kw)

    def room(self, today: Terms, now: Now) -> Room | None:
        """What the running step may carry, and what is taken to flow besides the ties."""
        if (connection := today.connection) is None:
            return None
        grid, step, gauge = today.grid, today.grid.index_at(now.wall), self.gauge
        passed_hours = (now.wall - grid.start_of(step)) / timedelta(hours=1)
        if not gauge.is_fresh(now):
            silent = [site for site, member in self._members.items() if not member.is_up(now)]
            held_kw = np.zeros(2)
            for site in silent:
                kw = self.allowances.held_kw(site, connection, grid)[:, step]
                held_kw += np.where(kw < NO_LIMIT_KW, kw, 0.0)
            unseen = [Unseen(kw, kw * passed_hours) for kw in (held_kw[0], -held_kw[1])]
        elif gauge.disagrees:
            unseen = [pick(gauge.unseen, Unseen(), key=lambda u: u.kw) for pick in (max, min)]
        else:
            unseen = [gauge.unseen] * 2
        peak_kw = NO_LIMIT_KW
        if connection.peak_per_kw:
            month, planned_kw = self._planned_peak
            peak_kw = max(self._peak_kw(connection, now.wall), planned_kw * (month == grid.month))
        return Room(connection, peak_kw, *unseen)

    def _believed_limits_kw(self, result: MarketResult) -> dict[str, float]:
        """A declared limit counts up to the others' sum, or the connection's limit if higher."""
        connection = result.terms.connection
        assert connection
        told = {s: p.tie_limit_kw for s, p in result.sites.items() if p.tie_limit_kw is not None}
        limits_kw = np.r_[connection.import_limit_kw, connection.export_limit_kw]
        size_kw, believed = float(limits_kw[limits_kw < NO_LIMIT_KW].max(initial=0.0)), dict(told)
        for site in told.keys() - self._roster_limits_kw.keys() if len(told) > 1 else ():
            if told[site] > (most_kw := max(sum(told.values()) - told[site], size_kw)):
                believed[site] = most_kw
                if site not in self._shares:
                    log.warning(_TOO_LARGE, site, told[site], most_kw)
        return believed

    def _peak_kw(self, connection: Connection, at: datetime) -> float:
        peak = self.peak(at)
        return max(peak.kw if peak else 0.0, connection.peak_before_kw)

    def _keep_reading(self, reading: MeterReading) -> None:
        self._store.keep_connection_reading(reading)
        self.readings_have_come()


def _with(terms: Terms, **fields: object) -> Terms:
    assert terms.connection
    return terms.changed(connection=terms.connection.model_copy(update=fields))
