"""One stored market day as the API gives it."""

import numpy as np

from pso_coordinator.day import Day, Seat
from pso_coordinator.status import state_of
from pso_coordinator.store import Store
from tieline_core.arrays import Matrix, Vector
from tieline_core.series import edges_of


def day_view(store: Store, market: str) -> dict[str, object] | None:
    if (day := store.day(market)) is None:
        return None
    terms, grid, seats = day.terms, day.terms.grid, day.seats
    metered = {site: store.metered(site, grid) for site in seats}
    metered_kw = {site: each.energy_kwh / grid.step_hours for site, each in metered.items()}
    standing = [s.trade_kw for s in seats.values() if s.trade_kw is not None and not s.refusal]
    return {
        "market": market,
        "state": state_of(day),
        "run": day.run,
        "fallback": day.fallback,
        "currency": terms.currency,
        "edges_s": edges_of(grid),
        "rounds": day.rounds,
        "buy_per_mwh": terms.buy_per_mwh,
        "sell_per_mwh": terms.sell_per_mwh,
        "price_per_mwh": None if day.prices_per_mwh is None else day.prices_per_mwh[0],
        "exchange": {
            **_band(np.sum(standing, axis=0) if standing else None),
            **_all_meters(day, metered_kw),
        },
        "sites": {
            site: {
                "award": _award(seat),
                "reason": seat.refusal or seat.left_out,
                **_band(seat.trade_kw),
                "metered_kw": metered_kw[site],
                "estimated_steps": metered[site].estimated_steps,
            }
            for site, seat in seats.items()
        },
    }


def _all_meters(day: Day, metered_kw: dict[str, Vector]) -> dict[str, object]:
    """As in the bills, a site's agreed trade stands in for a reading that it has not sent."""
    total_kw, meters = np.zeros((2, day.terms.grid.steps))
    for site, kw in metered_kw.items():
        agreed_kw = day.seats[site].agreed_kw
        total_kw += np.where(np.isnan(kw), 0.0 if agreed_kw is None else agreed_kw[0], kw)
        meters += np.isfinite(kw)
    return {
        "metered_kw": np.where(meters > 0, total_kw, np.nan),
        "estimated_steps": int(((meters > 0) & (meters < len(metered_kw))).sum()),
    }


def _band(trade_kw: Matrix | None) -> dict[str, object]:
    """Scenario 0, between the lowest and highest of all scenarios."""
    if trade_kw is None:
        return {"trade_kw": None, "low_kw": None, "high_kw": None}
    return {"trade_kw": trade_kw[0], "low_kw": trade_kw.min(0), "high_kw": trade_kw.max(0)}


def _award(seat: Seat) -> str:
    if seat.trade_kw is None:
        return "none"
    return "refused" if seat.refusal else "agreed" if seat.acknowledged else "unacknowledged"
