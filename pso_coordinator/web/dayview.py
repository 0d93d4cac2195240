"""One billing day and its market, as the API gives them."""

import numpy as np

from pso_coordinator.billing.peak import month_peak
from pso_coordinator.billing.settlement import Metered, billed_kwh
from pso_coordinator.coordinator import Records
from pso_coordinator.market.result import MarketResult, Participation
from pso_coordinator.status import state_of
from tieline_core.arrays import Matrix, Vector
from tieline_core.connection import NO_LIMIT_KW
from tieline_core.market import Terms
from tieline_core.series import edges_of


def day_view(store: Records, market: str) -> dict[str, object] | None:
    if (result := store.result(market)) is None:
        return None
    terms, grid, sites = result.terms, result.horizon, result.sites
    metered = {site: store.metered(site, grid) for site in sites}
    metered_kw = {site: each.energy_kwh / grid.step_hours for site, each in metered.items()}
    standing = [s.trade_kw for s in sites.values() if s.trade_kw is not None and not s.refusal]
    ties_kw, estimated_steps = _all_meters(result, metered)
    return {
        "market": market,
        "state": state_of(result),
        "run": result.run,
        "fallback": result.fallback,
        "currency": terms.currency,
        "edges_s": edges_of(grid),
        "rounds": result.rounds,
        "buy_per_mwh": terms.buy_per_mwh,
        "sell_per_mwh": terms.true_sell_per_mwh,
        "price_per_mwh": None if result.prices_per_mwh is None else result.prices_per_mwh[0],
        "settlement": result.settlement,
        "balancing_per_mwh": store.commitments(result.billing_day()).balancing_price_per_mwh,
        "exchange": {
            **_band(np.sum(standing, axis=0) if standing else None),
            "metered_kw": ties_kw,
            "estimated_steps": estimated_steps,
        },
        "connection": _connection(store, terms, ties_kw),
        "sites": {
            site: {
                "award": _award(part),
                "reason": part.refusal or part.left_out,
                **_band(part.trade_kw),
                "metered_kw": metered_kw[site],
                "estimated_steps": len(metered[site].estimated_steps),
            }
            for site, part in sites.items()
        },
    }


def _all_meters(result: MarketResult, metered: dict[str, Metered]) -> tuple[Vector, int]:
    """The sum of the sites' power as it is billed, for the steps that have any reading.

    With it comes the number of those steps in which some reading is missing.
    """
    day = result.billing_day()
    total_kwh = np.sum(list(billed_kwh(day, result.commitments(), metered).values()), axis=0)
    meters = sum((np.isfinite(m.energy_kwh) for m in metered.values()), np.zeros(day.grid.steps))
    total_kw = np.where(meters > 0, total_kwh / day.grid.step_hours, np.nan)
    return total_kw, int(((meters > 0) & (meters < len(metered))).sum())


def _connection(store: Records, terms: Terms, ties_kw: Vector) -> dict[str, object] | None:
    """The day's flow and limits, and the peak of the month in which it starts."""
    connection, grid = terms.connection, terms.grid
    if connection is None:
        return None
    meter_kw = store.connection_kwh(grid) / grid.step_hours
    peak = month_peak(store, grid.start, grid.timezone)
    if peak and peak.kw <= connection.peak_before_kw:
        peak = None
    return {
        "flow_kw": np.where(np.isnan(meter_kw), ties_kw, meter_kw),
        "import_limit_kw": _where_limited(connection.import_limit_kw),
        "export_limit_kw": _where_limited(connection.export_limit_kw),
        "peak_kw": peak.kw if peak else connection.peak_before_kw,
        "peak_at": peak.start if peak else None,
        "peak_per_kw": connection.peak_per_kw,
        "peak_before_kw": connection.peak_before_kw,
    }


def _where_limited(limit_kw: Vector) -> Vector:
    return np.where(limit_kw < NO_LIMIT_KW, limit_kw, np.nan)


def _band(trade_kw: Matrix | None) -> dict[str, object]:
    """Scenario 0, between the lowest and highest of all scenarios."""
    if trade_kw is None:
        return {"trade_kw": None, "low_kw": None, "high_kw": None}
    return {"trade_kw": trade_kw[0], "low_kw": trade_kw.min(0), "high_kw": trade_kw.max(0)}


def _award(part: Participation) -> str:
    if part.trade_kw is None:
        return "none"
    return "refused" if part.refusal else "agreed" if part.acknowledged else "unacknowledged"
