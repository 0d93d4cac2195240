"""The state that a plan starts from."""

from collections.abc import Collection
from typing import Self

from pydantic import Field

from edge_mgo.planning.plan import Plan
from edge_mgo.plant import Plant
from tieline_core.settings import Table


class Start(Table):
    """An asset that is not listed starts as the config says."""

    soc: dict[str, float] = Field(default_factory=dict)
    generator_kw: dict[str, float] = Field(default_factory=dict)
    """Mean output in the step before."""
    shifted_kwh: float = 0.0
    idle: list[str] = Field(default_factory=list)
    """Assets that the plan must not count on steering."""

    @classmethod
    def after(cls, plan: Plan, plant: Plant, idle: Collection[str] = ()) -> Self:
        """Where `plan` ends if the day goes as forecast."""
        return cls(
            soc={
                unit.name: float(plan.soc(unit)[1][-1].clip(0, 1))
                for unit in plant.batteries
                if unit.name in plan.power_kw
            },
            generator_kw={
                unit.name: max(float(plan.power_kw[unit.name][0, -1]), 0.0)
                for unit in plant.generators
                if unit.name in plan.power_kw
            },
            idle=sorted(idle),
        )

    def applied_to(self, plant: Plant) -> Plant:
        plant = plant.steering_all_but(self.idle)
        batteries = [
            unit.model_copy(
                update={
                    "soc_initial": self.soc.get(unit.name, unit.start_soc),
                    "soc_target": unit.end_soc,
                }
            )
            for unit in plant.batteries
        ]
        generators = [
            unit.model_copy(
                update={"initial_kw": self.generator_kw.get(unit.name, unit.initial_kw)}
            )
            for unit in plant.generators
        ]
        return plant.model_copy(update={"batteries": batteries, "generators": generators})
