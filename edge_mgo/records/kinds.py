"""The kinds of record that a site hands to its store, and what it gets back after a restart."""

from collections.abc import Sequence
from dataclasses import dataclass

from pydantic import BaseModel, Field

from edge_mgo.assets.override import Override
from edge_mgo.control.genset import GensetState
from edge_mgo.control.state import ControlState
from edge_mgo.market.schedules import Held, Schedule
from edge_mgo.records.planned import Planned
from edge_mgo.records.telemetry import Sample
from tieline_core.messages import Allowance, MeterReading, Receipt, Statement
from tieline_core.metering import MeterState


class Checkpoint(BaseModel):
    """The running totals that a restart picks up from."""

    track: ControlState = Field(default_factory=ControlState)
    """The controller's state, under the name that the stored format gives it."""
    meter: MeterState = Field(default_factory=MeterState)
    gensets: dict[str, GensetState] = Field(default_factory=dict)
    peak: tuple[str, float] | None = None
    """A month, and the highest mean import of a step in it."""
    allowances: list[Allowance] = Field(default_factory=list)


class ClockJump:
    """The readings that are not yet delivered may have been booked to the wrong steps."""


Record = (
    Held
    | Schedule
    | Planned
    | Statement
    | Receipt
    | MeterReading
    | ClockJump
    | Sample
    | Checkpoint
    | Override
)


@dataclass(frozen=True)
class Saved:
    held: list[Held]
    schedules: list[Schedule]
    checkpoint: Checkpoint
    overrides: Sequence[Override] = ()
    """Those that have not ended, and the latest in any case, since numbers go on from it."""
