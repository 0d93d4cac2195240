"""Why each asset does what it does, in one sentence for its owner.

The sentences follow the order of the decision: overrides, health, limits, and then prices. A price
is given as the reason only where it does explain the setpoint.
"""

from dataclasses import dataclass
from datetime import datetime

from edge_mgo.assets.asset import Asset
from edge_mgo.assets.battery import Battery
from edge_mgo.assets.generator import Generator
from edge_mgo.assets.renewable import Renewable, is_capped
from edge_mgo.control.controller import Controller
from edge_mgo.control.snapshot import Decision
from edge_mgo.planning.plan import Plan

NOTICEABLE = 0.02
"""Of an asset's rating, and of a battery's capacity."""

_UNSTEERED = {
    "monitored": "It takes no setpoint, so it runs under its own control",
    "silent": "It does not answer, so the site runs without it",
    "tripped": "It has tripped, so the site runs without it",
    "ignoring": "It does not follow its setpoint, so the site runs without it",
    "misreading": "Its meter is wrong, so the site runs without it",
}
_IN_SEQUENCE = {
    "starting": "It is starting, because it is about to be needed",
    "warming": "It is warming up before it takes load",
    "cooling": "It is cooling down before it stops",
    "stopping": "It is stopping, because it is no longer needed",
}


@dataclass(frozen=True)
class Reasons:
    controller: Controller
    plan: Plan | None
    at: datetime
    prices_per_mwh: tuple[float, float] | None
    """What the site now pays to buy, and gets for selling."""
    observe_only: bool

    def of(self, asset: Asset) -> str:
        decision = self.controller.decision
        if reason := self._not_steered(asset):
            return f"{reason}."
        if decision is None or asset.name not in decision.setpoints:
            return "It is not steered yet."
        return f"{self._bound(asset, decision) or self._chosen(asset, decision)}."

    def _not_steered(self, asset: Asset) -> str | None:
        controller, name = self.controller, asset.name
        if name in controller.overrides.out:
            if name == controller.supervisor.slack:
                return "It is to go out of service, but not while it forms the island's grid"
            if self.observe_only:
                return "You have taken it out, but the site only observes, so nothing stops it"
            if name in controller.supervisor.unloading_kw:
                return "It is being unloaded, because you have taken it out of service"
            return "You have taken it out of service"
        if name not in controller.readings:
            return _UNSTEERED["silent"]
        if not asset.is_steered:
            return "It gives what the weather offers"
        if self.observe_only:
            return "The site only observes, so it runs under its own control"
        if name == controller.supervisor.slack:
            return "It forms the island's grid, and supplies whatever the rest does not"
        if genset := controller.gensets.sets.get(name):
            if not genset.is_available:
                return "It cannot be started, so the site runs without it"
            if genset.state.phase == "off":
                held = controller.overrides.hold_kw.get(name)
                if held is not None:
                    return "It rests before it may start again" if held else "You keep it off"
                return "It is off, because the site does not need it and a run would not pay"
            if genset.state.phase in _IN_SEQUENCE:
                return _IN_SEQUENCE[genset.state.phase]
        return _UNSTEERED.get(controller.supervisor.assets[name].health.state)

    def _bound(self, asset: Asset, decision: Decision) -> str | None:
        """What overrules the prices."""
        name, least_kw = asset.name, self._least_kw(asset)
        if decision.mode == "safe":
            return "It is at a safe setpoint, because the site's balance cannot be measured"
        held_kw = self.controller.overrides.hold_kw.get(name)
        if abs(moved_kw := decision.moved_kw.get(name, 0.0)) > least_kw:
            what = "helps to supply the site" if moved_kw > 0 else "gives way to a surplus"
            if moved_kw > 0 and (decision.setpoints[name] or 0.0) <= least_kw:
                what = "takes less than it would"
            if decision.mode == "islanded":
                return f"It {what}, to keep the island in balance"
            return f"It {what}, to keep the tie or an inverter within its limit"
        if held_kw is not None and isinstance(asset, Renewable):
            return f"You cap it at {held_kw:g} kW"
        if held_kw is not None:
            if abs((decision.setpoints[name] or 0.0) - held_kw) <= least_kw:
                return f"You hold it at {held_kw:zg} kW"
            return f"It is as near to your {held_kw:zg} kW as its limits and its reserve allow"
        if self.controller.gensets.runs_out_of_plan(name):
            return "It runs outside the plan, until the site can safely do without it"
        return None

    def _chosen(self, asset: Asset, decision: Decision) -> str:
        kw = decision.setpoints[asset.name]
        if isinstance(asset, Renewable):
            return self._renewable(asset, kw)
        if self.plan is None:
            return "It waits for the first plan"
        if decision.mode == "islanded":
            return "It follows the plan, as far as the island allows"
        kw = kw if kw and abs(kw) > self._least_kw(asset) else 0.0
        if isinstance(asset, Battery) and (reason := self._charge_limit(asset, kw)):
            return reason
        if self.prices_per_mwh is None:
            return "It follows a plan that saves imports, since no prices are known"
        if isinstance(asset, Generator):
            return self._generator(asset, kw, decision)
        return self._storage(asset, kw, decision.tie_kw or 0.0)

    def _renewable(self, unit: Renewable, cap_kw: float | None) -> str:
        kw = self.controller.readings[unit.name].power_kw or 0.0
        if not (unit.name in self.controller.supervisor.held_down and is_capped(kw, cap_kw)):
            return "It gives what the weather offers"
        if self.prices_per_mwh and (sell := self.prices_per_mwh[1]) <= 0:
            return f"It is curtailed, because selling at {sell:z,.0f} per MWh earns nothing"
        return "It is curtailed, because the site can neither use nor export more"

    def _charge_limit(self, unit: Battery, kw: float) -> str | None:
        soc = self.controller.readings[unit.name].soc or 0.0
        floor = self.controller.overrides.backup_soc.get(unit.name, unit.floor_soc)
        kept = f"{'backup' if floor > unit.soc_min else 'lowest'} charge of {100 * floor:.4g} %"
        if kw < 0 and soc < floor:
            return f"It charges to reach its {kept}"
        if not kw and soc < floor + NOTICEABLE:
            return f"It rests, because it has no more than its {kept}"
        if not kw and soc > unit.soc_max - NOTICEABLE:
            return "It is full, and keeps its charge for later"
        return None

    def _generator(self, unit: Generator, kw: float, decision: Decision) -> str:
        assert self.prices_per_mwh
        exports = (decision.tie_kw or 0.0) < -self._least_kw(unit)
        price = self.prices_per_mwh[exports]
        fuel = f"its fuel costs {unit.cost_per_mwh:z,.0f} per MWh"
        other = f"energy {'sells for' if exports else 'costs'} {price:z,.0f}"
        if unit.cost_per_mwh <= price:
            if kw:
                return f"It runs, because {fuel} and {other}"
            return "It gives nothing, because the site's plan has no use for its power now"
        if kw <= unit.range_kw[0] + self._least_kw(unit):
            return f"It gives its least, because {fuel} and {other}"
        return f"It runs although {fuel}, because a limit or an agreed trade needs it"

    def _storage(self, asset: Asset, kw: float, tie_kw: float) -> str:
        """A battery, or load that is moved in time."""
        assert self.plan
        assert self.prices_per_mwh
        (buy, sell), least_kw = self.prices_per_mwh, self._least_kw(asset)
        takes, gives = ("charges", "discharges")
        if not isinstance(asset, Battery):
            takes, gives = "uses more now", "uses less now"
        if kw > 0 and tie_kw < -least_kw:
            return f"It {gives}, so that the site sells at {sell:z,.0f} per MWh"
        if kw > 0:
            return f"It {gives}, so that the site need not buy at {buy:z,.0f} per MWh"
        if not kw:
            return f"It waits, because moving energy at {buy:z,.0f} per MWh would not pay"
        if tie_kw <= least_kw:
            return (
                f"It {takes}, because the site's surplus would sell for only {sell:z,.0f} per MWh"
            )
        later = self.plan.terms.buy_per_mwh[self.plan.grid.index_at(self.at) :]
        if (dearest := float(later.max())) > buy + 1:
            both = f"{buy:z,.0f} per MWh now and up to {dearest:z,.0f} later"
            return f"It {takes}, because energy costs {both}"
        return f"It {takes} at {buy:z,.0f} per MWh, to meet its target and keep its reserve"

    def _least_kw(self, asset: Asset) -> float:
        return max(NOTICEABLE * self.controller.supervisor.assets[asset.name].size_kw, 0.05)
