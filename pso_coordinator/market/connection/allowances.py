"""Divides the connection's limits between the sites, for whenever they answer no price.

A site gets its share of the limit. If its plan needs more, it gets that and some room, from the
sites whose plans need less. A site that is silent keeps what it was last known to hold.

New allowances are confirmed only once every site that is up has its own. Until then each keeps to
the lower of old and new, so whatever the sites hold never adds up to more than the limit. A site
that does not take its own in time counts as silent for a while, so it cannot hold up the others.
"""

from collections.abc import Mapping

import numpy as np

from tieline_core.arrays import Matrix, Vector
from tieline_core.connection import NO_LIMIT_KW, Connection
from tieline_core.messages import LIFETIME, Allowance, Letter, Presence
from tieline_core.timegrid import TimeGrid
from tieline_core.timekeeping import Now

SURE_ROOM = 0.5
"""The part of its share of the free room that a site gets on top of its plan, at the least."""
TAKEN_WITHIN_S = 20.0
PASSED_OVER_S = 60.0


def divided(limit_kw: Vector, shares: Vector, planned_kw: Matrix) -> Matrix:
    """`[site][step]`. In each step the allowances add up to the limit.

    If the plans pass the limit, only those that are beyond their shares are cut.
    """
    free_kw = limit_kw - planned_kw.sum(axis=0)
    over_kw = (planned_kw - shares[:, None] * limit_kw).clip(min=0)
    cut_kw = over_kw * (-free_kw).clip(min=0) / over_kw.sum(axis=0).clip(min=1e-9)
    sure_kw = planned_kw - cut_kw + SURE_ROOM * shares[:, None] * free_kw.clip(min=0)
    beyond_kw = (shares[:, None] * limit_kw - sure_kw).clip(min=0)
    left_kw = (limit_kw - sure_kw.sum(axis=0)).clip(min=0)
    allowed_kw: Matrix = sure_kw + beyond_kw * left_kw / beyond_kw.sum(axis=0).clip(min=1e-9)
    return allowed_kw


class Allowances:
    def __init__(self) -> None:
        self.confirmed_run: int | None = None
        self._run = 0
        self._issued: dict[str, Allowance] = {}
        self._waiting: set[str] = set()
        self._unable: set[str] = set()
        self._confirmed: dict[str, Allowance] = {}
        self._asked_s: dict[str, float] = {}
        """Since when each site has had an allowance to take, through any number of runs."""

    def laggards(self, now: Now) -> set[str]:
        """The sites that the next allowances pass over. They keep what they hold."""
        waited_s = {site: now.monotonic_s - at_s for site, at_s in self._asked_s.items()}
        return {site for site, s in waited_s.items() if 0 < s - TAKEN_WITHIN_S < PASSED_OVER_S}

    def issue(
        self,
        connection: Connection,
        grid: TimeGrid,
        planned_kw: Mapping[str, Vector],
        now: Now,
    ) -> None:
        """`planned_kw` has the sites that are up. `connection` has the shares of all."""
        self._run = max(int(now.wall.timestamp()), self._run + 1)
        limits_kw = np.array([connection.import_limit_kw, connection.export_limit_kw])
        has_limit, left_kw = limits_kw < NO_LIMIT_KW, limits_kw.copy()
        for site in connection.shares.keys() - planned_kw.keys():
            left_kw -= self.held_kw(site, connection, grid)
        shares = np.array([connection.shares.get(site, 0.0) for site in planned_kw])
        of_the_rest = (
            shares / shares.sum() if shares.any() else np.full(len(shares), 1 / len(shares))
        )
        trades_kw = np.array(list(planned_kw.values()))
        sides = [
            divided(kw, of_the_rest, sign * trades_kw)
            for kw, sign in zip(left_kw, (1, -1), strict=True)
        ]
        self._issued, self._waiting = {}, set(planned_kw)
        for site in planned_kw:
            if now.monotonic_s - self._asked_s.get(site, -np.inf) > TAKEN_WITHIN_S:
                self._asked_s[site] = now.monotonic_s
        for place, site in enumerate(planned_kw):
            own_kw = np.array([side[place] for side in sides])
            import_kw, export_kw = np.where(has_limit, np.floor(1000 * own_kw) / 1000, NO_LIMIT_KW)
            self._issued[site] = Allowance.at(
                now.wall,
                market=grid.label,
                run=self._run,
                grid=grid,
                import_kw=import_kw,
                export_kw=export_kw,
                later_kw=tuple(_share_kw(site, connection).min(axis=1).tolist()),
                cap_per_mwh=connection.cap_per_mwh,
                reach_per_mwh=connection.reach_per_mwh(grid.step_hours),
            )

    def held_kw(self, site: str, connection: Connection, grid: TimeGrid) -> Matrix:
        """The import and export limits that a silent site is taken to keep."""
        known = self._confirmed.get(site)
        return known.limits_kw(grid) if known else _share_kw(site, connection)

    def hear(self, site: str, presence: Presence) -> None:
        """A site of the first release takes no allowance, and is not waited for."""
        (self._unable.add if presence.allowance is None else self._unable.discard)(site)
        if site in self._waiting and presence.allowance in (self._run, None):
            self._waiting.remove(site)
            self._asked_s.pop(site, None)
            if not self._waiting:
                self._confirmed, self.confirmed_run = self._confirmed | self._issued, self._run
        elif presence.allowance == 0 and site in self._issued:
            self._waiting.add(site)  # It has lost its store.

    def outstanding(self, now: Now) -> list[Letter]:
        """The allowances that are not held yet."""
        fresh = {"sent": now.wall, "expires": now.wall + LIFETIME}
        return [
            Letter(site, allowance.model_copy(update=fresh))
            for site, allowance in self._issued.items()
            if site in self._waiting and site not in self._unable
        ]


def _share_kw(site: str, connection: Connection) -> Matrix:
    limits_kw = np.array([connection.import_limit_kw, connection.export_limit_kw])
    return np.where(
        limits_kw < NO_LIMIT_KW, connection.shares.get(site, 0.0) * limits_kw, limits_kw
    )
