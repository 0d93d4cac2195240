"""What goes into one decision, and what comes out of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from edge_mgo.assets.asset import Range
from edge_mgo.control.demand import Demand
from edge_mgo.control.pricing import PriceResponse
from edge_mgo.control.spare import Spare
from edge_mgo.control.state import ControlState, Setpoints
from edge_mgo.control.supervision.response import Delivery
from edge_mgo.planning.plan import Plan
from tieline_core.arrays import Vector
from tieline_core.balancing import Pricing
from tieline_core.reading import Reading

Mode = Literal["market", "own rule", "no plan", "islanded", "safe"]


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """One cycle's view of the site. It has only readings that are believed."""

    at: datetime
    step_hours: float
    cycle_hours: float
    readings: Mapping[str, Reading]
    state: ControlState
    demand: Demand | None
    """`None` when there is no reading of the tie, or of an island's slack, to steer by."""
    slack: str | None
    """The unit that forms the grid."""
    tie_range_kw: Range
    closing_range_kw: Range
    """The range that the tie, or else the slack, must keep."""
    deliveries: Mapping[str, Delivery]
    potential_kw: Mapping[str, float | None]
    """What each curtailable renewable could give. `None` where its cap hides that."""
    last_kw: Setpoints
    """The last cycle's setpoints."""
    last_were_wrong: bool
    """The last setpoints came from a wrong reading, so generators are not to hold them."""
    start_hours: float = 0.0
    """How long the plant must last while a generator is started, or 0 if none can stop."""
    held_kw: Mapping[str, float] = field(default_factory=dict)
    """The setpoints and caps that the owner holds."""

    @property
    def islanded(self) -> bool:
        return self.state.islanded or self.slack is not None

    def kw(self, name: str) -> float:
        return self.readings[name].power_kw or 0.0 if name in self.readings else 0.0


@dataclass(frozen=True)
class Guidance:
    """What the controller is to follow. With no plan, the plant rests."""

    plan: Plan | None = None
    weights: Vector | None = None
    """The coordinator's mix of a day-ahead plan's scenarios."""
    pricing: Pricing | None = None
    """For a rolling plan, in a community that balances on price."""
    step_kwh: float = 0.0
    """The net energy that the site has bought so far in the running step."""
    allowed_kw: Range | None = None
    """The tie flow that keeps the site's part of the shared connection, if no price does."""


@dataclass(frozen=True)
class Decision:
    mode: Mode
    setpoints: Setpoints
    limits_kw: Mapping[str, Range] = field(default_factory=dict)
    """The range that each asset may be given in this cycle."""
    tie_kw: float | None = None
    """The flow to expect once the setpoints are met."""
    level: float | None = None
    """Where the demand lies in its band; beyond it past -1 and 1."""
    unbalanced_kw: float = 0.0
    """Demand that neither tie nor plant can meet, or when negative, surplus."""
    response: PriceResponse | None = None
    """How the site answers a price, if it follows a rolling plan."""
    spare: Spare | None = None
    """For a site that has generators to start, if its demand is known."""
    moved_kw: Mapping[str, float] = field(default_factory=dict)
    """How far a limit has moved each asset from where its plan, price or owner would have it."""
