"""A battery. Its power is positive when it discharges."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from edge_mgo.assets.asset import AssetState, GridFormer, Miss, Moment, Range
from edge_mgo.assets.model import OFF_FINAL_ENERGY, Expression, Formulation, Model
from edge_mgo.assets.reservoir import Reservoir
from tieline_core.arrays import Matrix, Vector
from tieline_core.reading import Reading
from tieline_core.settings import Fraction, Name, NonNegative, Positive

# Costs per MWh, in units of the dearest price that the site sees.
OUTSIDE_SOC_LIMITS_PER_HOUR = 20.0
THROUGHPUT = 1e-6
"""Where losses cost nothing, this makes the plan prefer a battery that does not cycle."""
CHARGING_AN_HOUR_LATER = 1e-5

TAPER_SOC = 0.1
"""Every battery slows down when it is this near to full or to empty."""
NOTICEABLE_PERCENT = 0.05

Efficiency = Annotated[Fraction, Field(gt=0)]


class Battery(GridFormer):
    """Charge levels are fractions of `capacity_kwh`. `soc_initial` may lie outside the limits."""

    table = "batteries"
    role = "battery"

    name: Name = "battery"
    capacity_kwh: Positive
    charge_kw: NonNegative
    discharge_kw: NonNegative
    charge_efficiency: Efficiency = 0.95
    discharge_efficiency: Efficiency = 0.95
    soc_min: Fraction = 0.1
    soc_max: Fraction = 0.9
    soc_initial: Fraction | None = None
    soc_target: Fraction | None = None
    end_band: Fraction = 0.2
    cost_per_mw2h: NonNegative = 0.0
    wear_per_mwh: NonNegative = 0.0
    backup_soc: Fraction = 0.0
    charge_from_grid: bool = True
    discharge_to_grid: bool = True

    @model_validator(mode="after")
    def _levels_are_ordered(self) -> Self:
        if self.soc_min > self.soc_max:
            raise ValueError(f"soc_min ({self.soc_min:g}) is above soc_max ({self.soc_max:g})")
        if self.backup_soc > self.soc_max:
            raise ValueError(
                f"backup_soc ({self.backup_soc:g}) is above soc_max ({self.soc_max:g})"
            )
        if not self.floor_soc <= self.end_soc <= self.soc_max:
            cause = f"is outside {self._floor_key} to soc_max"
            raise ValueError(f"soc_target ({self.end_soc:g}) {cause}")
        return self

    @property
    def floor_soc(self) -> float:
        """The least charge while the site is on the grid."""
        return max(self.soc_min, self.backup_soc)

    @property
    def _floor_key(self) -> str:
        return "backup_soc" if self.backup_soc > self.soc_min else "soc_min"

    @property
    def supplying_per_mwh(self) -> float:
        return self.wear_per_mwh

    @property
    def range_kw(self) -> Range:
        return -self.charge_kw, self.discharge_kw

    def with_range(self, least_kw: float, most_kw: float) -> Self:
        return self.model_copy(update={"charge_kw": -least_kw, "discharge_kw": most_kw})

    @property
    def cost_terms(self) -> tuple[float, float]:
        return 0.0, self.cost_per_mw2h

    @property
    def merit(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        return (2,), (1,)

    def ratings_in(self, reading: Reading) -> dict[str, float | None]:
        return {"charge_kw": reading.rated_charge_kw, "discharge_kw": reading.rated_kw}

    @property
    def end_soc(self) -> float:
        """`soc_target`, else `soc_initial` brought within the limits, else halfway between them."""
        if self.soc_target is not None:
            return self.soc_target
        if self.soc_initial is not None:
            return min(max(self.soc_initial, self.floor_soc), self.soc_max)
        return (self.floor_soc + self.soc_max) / 2

    @property
    def start_soc(self) -> float:
        return self.end_soc if self.soc_initial is None else self.soc_initial

    def starting_from(self, state: AssetState) -> Self:
        soc = self.start_soc if state.soc is None else state.soc
        return self.model_copy(update={"soc_initial": soc, "soc_target": self.end_soc})

    def state_after(self, power_kw: Vector, hours: Vector) -> AssetState:
        soc = self.start_soc + np.cumsum(self.soc_gain(power_kw, hours))[-1]
        return AssetState(soc=float(soc.clip(0, 1)))

    def reservoir(self, state: AssetState) -> Reservoir:
        return Reservoir(
            level_kwh=(self.start_soc if state.soc is None else state.soc) * self.capacity_kwh,
            least_kwh=self.floor_soc * self.capacity_kwh,
            most_kwh=self.soc_max * self.capacity_kwh,
            target_kwh=self.end_soc * self.capacity_kwh,
            absorb_efficiency=self.charge_efficiency,
            supply_efficiency=self.discharge_efficiency,
        )

    def soc_gain(self, power_kw: ArrayLike, hours: ArrayLike) -> Vector:
        """The change in charge from holding a net power, with the losses of its direction."""
        power = np.asarray(power_kw, dtype=float)
        drawn = np.maximum(power / self.discharge_efficiency, power * self.charge_efficiency)
        gain: Vector = -drawn * np.asarray(hours) / self.capacity_kwh
        return gain

    def soc_envelope(
        self, soc: float, power_kw: Matrix, hours: Vector
    ) -> tuple[Vector, Vector, Vector]:
        """The lowest, scenario 0's and the highest charge at each step boundary, from `soc`.

        The lowest and highest hold for any mix of scenarios, even one that changes every step.
        """
        low, base, high = (
            soc + np.concatenate([[0.0], np.cumsum(self.soc_gain(kw, hours))])
            for kw in (power_kw.max(axis=0), power_kw[0], power_kw.min(axis=0))
        )
        return low, base, high

    def formulate(self, model: Model) -> Formulation:
        """(7), (8), in the net power d - c and the throughput c + d.

        gain(c, d) = dt (eta_c c - d / eta_d)
        top accumulates gain(hi(c), lo(d)), and bottom accumulates gain(lo(c), hi(d)).
        """
        net, throughput, pu = model.matrix(), model.matrix(), model.pu
        charge, discharge = (throughput - net) / 2, (throughput + net) / 2
        (lo_c, hi_c), (lo_d, hi_d) = model.envelope(charge), model.envelope(discharge)
        model.require(lo_c >= 0, hi_c <= pu(self.charge_kw))
        model.require(lo_d >= 0, hi_d <= pu(self.discharge_kw))
        tie_break = 0.0 if model.is_bound else THROUGHPUT * model.price_unit
        model.pay(throughput, tie_break, self.cost_per_mw2h)
        if self.wear_per_mwh:
            model.pay(discharge, self.wear_per_mwh)
        if model.charges_early:
            model.pay(charge, CHARGING_AN_HOUR_LATER * model.price_unit * np.cumsum(model.hours))

        def gain(c: Expression, d: Expression) -> Expression:
            return model.energy(self.charge_efficiency * c[0] - d[0] / self.discharge_efficiency)

        stored = gain(charge, discharge)
        if model.is_rolling:
            return Formulation(net, throughput, stored)
        top = model.cumulative(gain(hi_c, lo_d))
        bottom = top if hi_c is charge else model.cumulative(gain(lo_c, hi_d))
        self._limit_charge(model, bottom, top)
        if not model.is_bound:
            self._aim_at_target(model, bottom[-1], stored.sum(), top[-1])
        elif self.charge_kw and self.discharge_kw:
            # Within one step, a real battery can charge and discharge only by turns.
            model.require(charge / pu(self.charge_kw) + discharge / pu(self.discharge_kw) <= 1)
        return Formulation(net, throughput, stored)

    def _energy_at(self, model: Model, soc: float | Vector) -> Any:
        return model.pu((soc - self.start_soc) * self.capacity_kwh)

    def _limit_charge(self, model: Model, bottom: Expression, top: Expression) -> None:
        least, most = (self._energy_at(model, soc) for soc in (self.floor_soc, self.soc_max))
        if not model.is_bound:
            wanted = least
            if asked := model.overridden.get(self.name):
                wanted = self._energy_at(model, asked.backup_soc.clip(min=self.floor_soc))
            penalty = OUTSIDE_SOC_LIMITS_PER_HOUR * model.hours
            over, under = (model.slack(penalty, penalty.shape) for _ in range(2))
            model.require(top <= most + over, bottom >= wanted - under)
        if model.elastic or model.is_bound:
            # A battery that starts outside its limits may stay there, but goes no further out.
            model.require(top <= max(most, 0), bottom >= min(least, 0))

    def _aim_at_target(
        self, model: Model, lowest: Expression, expected: Expression, highest: Expression
    ) -> None:
        """Scenario 0 ends the horizon at the target, and the others within the band around it."""
        high, low, above, below = (model.slack(OFF_FINAL_ENERGY) for _ in range(4))
        asked = model.overridden.get(self.name)
        target = max(self.end_soc, asked.backup_soc[-1]) if asked else self.end_soc
        model.require(
            expected == self._energy_at(model, target) + high - low,
            highest <= self._energy_at(model, target * (1 + self.end_band)) + above,
            lowest >= self._energy_at(model, target * (1 - self.end_band)) - below,
        )

    def misses(
        self, power_kw: Matrix, hours: Vector, days: Sequence[slice], least_kw: float
    ) -> Iterator[Miss]:
        envelope = self.soc_envelope(self.start_soc, power_kw, hours)
        lowest, base, highest = (100 * soc for soc in envelope)
        unit = "% of capacity"
        for what, outside in (
            (f"is under {self._floor_key} by up to", 100 * self.floor_soc - lowest),
            ("is over soc_max by up to", highest - 100 * self.soc_max),
        ):
            yield Miss(what, unit, NOTICEABLE_PERCENT, np.maximum(outside[:-1], outside[1:]))

        target = 100 * self.end_soc
        at_the_end = {
            "ends short of soc_target by": target - base[-1],
            "ends over soc_target by": base[-1] - target,
            "may end under its end band by": target * (1 - self.end_band) - lowest[-1],
            "may end over its end band by": highest[-1] - target * (1 + self.end_band),
        }
        for what, percent in at_the_end.items():
            if percent > NOTICEABLE_PERCENT:
                yield Miss(what, unit, NOTICEABLE_PERCENT, np.array([percent]), len(hours) - 1)
                return

    def limits_kw(self, moment: Moment) -> Range:
        """No power that would take the charge past a limit before the next cycle."""
        soc, floor = moment.state.soc or 0.0, self.soc_min if moment.islanded else self.floor_soc
        room_kwh = max(self.soc_max - soc, 0.0) * self.capacity_kwh / self.charge_efficiency
        stored_kwh = max(soc - floor, 0.0) * self.capacity_kwh * self.discharge_efficiency
        return (
            -min(self.charge_kw, room_kwh / moment.cycle_hours),
            min(self.discharge_kw, stored_kwh / moment.cycle_hours),
        )

    def easy_range_kw(self, soc: float | None) -> Range:
        soc, taper = soc or 0.0, min(TAPER_SOC, (self.soc_max - self.soc_min) / 4)
        return (
            0.0 if soc > self.soc_max - taper else -self.charge_kw,
            0.0 if soc < max(self.soc_min + taper, self.backup_soc) else self.discharge_kw,
        )
