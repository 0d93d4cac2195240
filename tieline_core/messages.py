"""Every message between a site and the coordinator. docs/protocol.md is the full account.

    coordinator                         site
        invite  ------------------------>
                <------------------------  join, or decline
        quote   ------------------------>  } once per round
                <------------------------  } bid
        award   ------------------------>
                <------------------------  ack

Clearing again through the day has the same rounds. It opens with `reclear`, and awards nothing.

Any message may be lost, repeated or late. The asker repeats its question until it has an answer,
and answering twice does no harm. `run` tells one attempt at a day's market from a later one.
"""

from datetime import datetime, timedelta
from typing import Annotated, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import ConfigDict, Field, ValidationError, model_validator

from tieline_core.arrays import Matrix, Vector
from tieline_core.balancing import Curve
from tieline_core.market import LARGEST_KW, SettlementName, Terms
from tieline_core.offers import Offer, Standing
from tieline_core.settings import NonNegative, Table
from tieline_core.timegrid import Instant, StepMinutes, TimeGrid

VERSION = 1
MAX_BYTES = 2 * 2**20
MOST_READINGS = 500
MOST_HELD = 32
LIFETIME = timedelta(minutes=15)
CLOCK_TOLERANCE = timedelta(minutes=5)

Label = Annotated[str, Field(max_length=32)]
Reason = Annotated[str, Field(max_length=500)]
Count = Annotated[int, Field(ge=0, lt=2**53)]
Quality = Literal["measured", "interpolated", "estimated"]
Power = Annotated[float, Field(ge=-LARGEST_KW, le=LARGEST_KW)]


class RefusedError(Exception):
    """A message is dropped, for the reason given."""


class Message(Table):
    """Unknown fields are ignored, so that a version can gain optional ones."""

    model_config = ConfigDict(extra="ignore")
    kind: ClassVar[str]

    version: int = VERSION
    market: Label
    run: Count = 0
    round: Count = 0
    sent: Instant
    expires: Instant

    @classmethod
    def at(cls, now: datetime, **fields: object) -> Self:
        return cls.model_validate({"sent": now, "expires": now + LIFETIME} | fields)

    def reply(self, kind: type["Message"], now: datetime, **fields: object) -> "Message":
        return kind.at(now, market=self.market, run=self.run, round=self.round, **fields)

    def encode(self) -> bytes:
        return self.model_dump_json().encode()


class Letter(NamedTuple):
    """A message from the coordinator, for one site or (`None`) for all."""

    site: str | None
    message: Message


class Invite(Message):
    kind = "invite"
    terms: Terms
    column: Annotated[int, Field(ge=1)]
    """The site's column of the scenario array."""
    settlement: SettlementName = "awarded"

    @model_validator(mode="after")
    def _fits_its_terms(self) -> Self:
        scenarios = self.terms.scenarios
        if self.market != self.terms.grid.label:
            raise ValueError("market is not the day of the terms")
        if scenarios.rows and not (
            self.column < scenarios.rows and 0 < scenarios.base_probability < 1
        ):
            raise ValueError("column or base_probability does not fit the array")
        return self

    @property
    def closes_at(self) -> datetime:
        return self.terms.grid.start


class Reclear(Invite):
    """An invitation to clear again. It goes only to sites whose heartbeat says that they can."""

    kind = "reclear"
    next_at: Instant
    """When the next clearing is due."""

    @model_validator(mode="after")
    def _has_one_scenario(self) -> Self:
        if self.terms.scenarios.rows:
            raise ValueError("clearing again has one scenario")
        return self

    @property
    def closes_at(self) -> datetime:
        return self.terms.grid.start_of(1)


class Join(Message):
    kind = "join"
    tie_limit_kw: Annotated[NonNegative, Field(le=LARGEST_KW)]
    wants_turn: bool = False
    """The site has generators that can stop."""


STILL_LEARNING = "the site is new, and needs a day of readings to forecast from"
ONLY_OBSERVES = "the site only observes"
INTENDED_REASONS = STILL_LEARNING, ONLY_OBSERVES
"""A site declines for these while it is being commissioned, so they are no alarm on either side."""


class Decline(Message):
    kind = "decline"
    reason: Reason


class Quote(Message):
    kind = "quote"
    offer: Offer


class Bid(Message):
    kind = "bid"
    trade_kw: Matrix
    standing: Standing | None = None


class Award(Invite):
    """Every site on the roster gets one. With no `trade_kw` it means: plan alone."""

    kind = "award"
    trade_kw: Matrix | None = None
    prices_per_mwh: Matrix | None = None
    converged: bool = False
    acknowledged: bool = False
    """The site has taken this trade before, and has since lost its copy."""

    @model_validator(mode="after")
    def _matrices_fit(self) -> Self:
        shapes = {None if m is None else m.shape for m in (self.trade_kw, self.prices_per_mwh)}
        if shapes not in ({None}, {self.terms.shape}):
            raise ValueError("trade_kw and prices_per_mwh come together, in the terms' shape")
        return self


class Ack(Message):
    kind = "ack"
    refusal: Reason | None = None
    """Why the site will plan alone instead."""


class Allowance(Message):
    """The site's part of the shared connection, for whenever it answers no price.

    It goes only to sites whose heartbeat says which allowance they hold. A limit may be negative.
    """

    kind = "allowance"
    grid: TimeGrid
    import_kw: Vector
    export_kw: Vector
    later_kw: tuple[Power, Power]
    """The same two, for any step outside `grid`."""
    cap_per_mwh: NonNegative
    reach_per_mwh: NonNegative
    """How far a limit may move the price out of its range, and how far with the peak as well."""

    @model_validator(mode="after")
    def _fits_its_grid(self) -> Self:
        if not len(self.import_kw) == len(self.export_kw) == self.grid.steps:
            raise ValueError("the limits must have one value per step")
        return self

    def limits_kw(self, grid: TimeGrid) -> Matrix:
        """The import limit and the export limit, for each step of another grid."""
        steps = np.array([self.grid.index_at(grid.start_of(step)) for step in range(grid.steps)])
        known_kw = np.c_[[self.import_kw, self.export_kw], self.later_kw]
        limits_kw: Matrix = known_kw[:, np.where(steps < self.grid.steps, steps, -1).clip(min=-1)]
        return limits_kw


class Presence(Message):
    """A site's heartbeat."""

    kind = "presence"
    instance: Label
    """New at each start of the daemon, so that two with one name can be told apart."""
    holds: Annotated[dict[Label, Count], Field(max_length=MOST_HELD)]
    """The run of the award that the site holds, for each of its latest markets."""
    refused: Annotated[list[Label], Field(max_length=MOST_HELD)] = Field(default_factory=list)
    """Those of `holds` whose trade it refused."""
    level: Annotated[float, Field(ge=-1, le=1)] | None = None
    tie_kw: Power | None = None
    alarms: Count = 0
    reclears: bool = False
    """The site takes part when the market clears again."""
    wants_clearing: bool = False
    """Its plan was made without the others, for instance because its plant has changed."""
    curve: Curve | None = None
    """For the rest of the running step."""
    step_kwh: Power | None = None
    """The net energy that it has bought so far in the running step."""
    allowance: Count | None = None
    """The run of the latest allowance that it holds, or 0. The first release leaves it out."""


class Signal(Message):
    """The mix of scenarios that best fits the day as it unfolds, and the balancing price."""

    kind = "signal"
    weights: Vector
    price_per_mwh: float | None = None
    """For the step in which it is sent."""
    allowances: Count | None = None
    """The run of the allowances that all sites now hold, or 0 if the connection has no limit."""

    @model_validator(mode="after")
    def _is_a_mix(self) -> Self:
        if self.weights.min() < 0 or abs(self.weights.sum() - 1) > 1e-6:
            raise ValueError("weights must be non-negative and add up to 1")
        return self


class MeterReading(Table):
    """Net energy bought through the tie in one step.

    `interpolated` comes from counters read across a gap, and is final. `estimated` is not.
    """

    start: Instant
    minutes: StepMinutes
    energy_kwh: Power
    quality: Quality = "measured"
    doubt: Label | None = Field(default=None, exclude=True)
    """The check that an `estimated` reading failed, as a key of `metering.DOUBTS`.

    It travels in `Readings.doubts`, because the first release refuses a reading with another key.
    """


class Readings(Message):
    kind = "readings"
    readings: Annotated[list[MeterReading], Field(min_length=1, max_length=MOST_READINGS)]
    doubts: Annotated[list[Label | None], Field(max_length=MOST_READINGS)] = Field(
        default_factory=list
    )
    """One for each reading, or none at all."""

    @classmethod
    def of(cls, readings: list[MeterReading], market: str, now: datetime) -> Self:
        doubts = [each.doubt for each in readings]
        return cls.at(now, market=market, readings=readings, doubts=doubts if any(doubts) else [])

    @model_validator(mode="after")
    def _has_a_doubt_for_each(self) -> Self:
        if self.doubts and len(self.doubts) != len(self.readings):
            raise ValueError("doubts must have one entry per reading")
        return self

    def with_doubts(self) -> list[MeterReading]:
        if not self.doubts:
            return self.readings
        pairs = zip(self.readings, self.doubts, strict=True)
        return [reading.model_copy(update={"doubt": doubt}) for reading, doubt in pairs]


class Receipt(Message):
    """The readings with these starts are on the coordinator's disk."""

    kind = "receipt"
    starts: Annotated[list[Instant], Field(max_length=MOST_READINGS)]


class Statement(Message):
    """One member's bill for one day. A higher revision replaces the last; it is not added to it.

    Money is in hundredths of the currency, and positive when the member pays.
    """

    kind = "statement"
    revision: Count
    provisional: bool
    currency: Label
    awarded_kwh: float
    metered_kwh: float
    energy_cents: int
    fee_cents: int
    deviation_cents: int
    total_cents: int
    note: Reason = ""
    grid_only_cents: int | None = None
    """What the grid would have charged for the same readings. Earlier releases leave it out."""
    saving_cents: int | None = None
    """`grid_only_cents` less `total_cents`."""
    congestion_cents: int = 0
    peak_cents: int = 0
    """Both are part of `total_cents`."""


class StatementAck(Message):
    kind = "statement-ack"
    revision: Count


TO_SITE = (Invite, Reclear, Quote, Award, Allowance, Signal, Receipt, Statement)
TO_COORDINATOR = (Join, Decline, Bid, Ack, Presence, Readings, StatementAck)
_KINDS: dict[str, type[Message]] = {cls.kind: cls for cls in (*TO_SITE, *TO_COORDINATOR)}


class _Versioned(Table):
    model_config = ConfigDict(extra="ignore")
    version: int


def decode(kind: str, payload: bytes, now: datetime) -> Message:
    """Raises `RefusedError` for anything but a sound, current message of this version."""
    if kind not in _KINDS:
        raise RefusedError(f"{kind!r:.40} is not a kind of message")
    if len(payload) > MAX_BYTES:
        raise RefusedError(f"the {kind} is larger than {MAX_BYTES} bytes")
    try:
        if (version := _Versioned.model_validate_json(payload).version) != VERSION:
            raise RefusedError(f"the {kind} is of version {version!r:.20}; we speak {VERSION}")
        message = _KINDS[kind].model_validate_json(payload)
    except ValidationError as failure:
        error = failure.errors(include_input=False, include_url=False)[0]
        field = ".".join(map(str, error["loc"]))[:60]
        raise RefusedError(f"the {kind} is malformed: {field}: {error['msg']:.200}") from None
    except OverflowError:
        raise RefusedError(f"the {kind} is malformed: a time is out of range") from None
    if message.expires < now:
        raise RefusedError(f"the {kind} expired at {message.expires:%Y-%m-%d %H:%M} UTC")
    return message
