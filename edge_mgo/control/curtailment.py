"""A curtailable renewable in one cycle: how much to count on, and which cap to give it.

A cap hides what the weather offers, so the renewable's potential is not always known.
"""

import numpy as np

from edge_mgo.assets.renewable import Renewable
from edge_mgo.control.allocation import Allocation
from edge_mgo.control.snapshot import Snapshot
from edge_mgo.planning.plan import Plan
from tieline_core.arrays import Vector

CURTAILED_KW = 0.01
EXPORT_MARGIN = 0.01
"""Of its rating."""


class Curtailment:
    def __init__(self, unit: Renewable, snapshot: Snapshot, plan: Plan | None, step: int) -> None:
        self._unit, self._last_kw = unit, snapshot.last_kw.get(unit.name)
        self._available_kw = plan.available_kw[unit.name][:, step] if plan else np.zeros(1)
        self._planned_kw = plan.power_kw[unit.name][:, step] if plan else np.zeros(1)
        self._planned_cap_kw: float | None = None
        self._only_for_the_limit = plan is not None and _exports_all_it_may(plan, step)
        self.measured_kw, potential_kw = snapshot.kw(unit.name), snapshot.potential_kw[unit.name]
        plan_curtails = (self._available_kw - self._planned_kw).max() > CURTAILED_KW
        self._is_known = potential_kw is not None
        self.shows_weather = potential_kw is not None and not plan_curtails
        """Whether its output says anything about how the day is turning out."""
        # An unknown potential is taken to be the top of the forecast band. Past that, the cap
        # is raised in small steps, each of which shows whether there is more.
        top_kw = float(plan.possible_kw(unit.name, step).max()) if plan else 0.0
        hoped_kw = max(top_kw, _a_little_more(self.measured_kw))
        offered_kw = hoped_kw if potential_kw is None else max(potential_kw, 0.0)
        self.ceiling_kw = min(offered_kw, snapshot.held_kw.get(unit.name, offered_kw))
        """The most that it may give in the next cycle."""

    def allocation(self, mix: Vector) -> Allocation:
        """All that it has, unless the plan's mix curtails it for more than an export limit."""
        allocation = Allocation.of(self._planned_kw, mix, 0.0, self.ceiling_kw)
        curtailed_kw = mix @ (self._available_kw - self._planned_kw)
        if curtailed_kw > CURTAILED_KW and not self._only_for_the_limit:
            self._planned_cap_kw = float(mix @ self._planned_kw)
        else:
            allocation.kw = self.ceiling_kw
            allocation.envelope = allocation.envelope[0], self.ceiling_kw
        return allocation

    def cap_kw(self, allocation: Allocation, room_kw: float) -> float | None:
        """A renewable that is asked for all it has may also give what the tie has room for.

        Even with no room its cap leaves a little. Otherwise an inverter that falls just short of
        each cap would be lowered, cycle by cycle, to nothing.
        """
        kw = allocation.kw
        if kw < allocation.limits[1]:
            return kw
        little_kw = _a_little_more(kw)
        cap_kw = max(
            kw + room_kw, little_kw if self._last_kw is None else min(self._last_kw, little_kw)
        )
        if self._planned_cap_kw is not None:
            cap_kw = min(cap_kw, max(self._planned_cap_kw, kw))
        return None if self._unit.rated_kw and cap_kw >= self._unit.rated_kw else cap_kw

    def available_kw(self, asked_kw: float) -> float:
        """Behind a cap, that is what it is asked for, less what it lacks of its last cap."""
        if self._is_known:
            return self.ceiling_kw
        return asked_kw - max((self._last_kw or 0.0) - self.measured_kw, 0.0)

    @property
    def margin_kw(self) -> float:
        """It is cut this much more than an export limit calls for, since the load wavers."""
        return EXPORT_MARGIN * (self._unit.rated_kw or self.measured_kw)

    def cap_that_holds_kw(self) -> float:
        """A cap that lets it keep what it has been allowed, and no more."""
        return self.measured_kw if self._last_kw is None else self._last_kw


def _exports_all_it_may(plan: Plan, step: int) -> bool:
    if plan.limits_kw is None or plan.terms.buy_per_mwh[step] <= 0:
        return False
    return bool(plan.trade_kw[0, step] + plan.limits_kw[1, step] < CURTAILED_KW)


def _a_little_more(kw: float) -> float:
    return 1.1 * kw + 1.0
