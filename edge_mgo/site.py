"""Everything that a site decides, with no I/O. The daemon and the lab are loops round it.

Time, polls, messages and finished plans go in. Setpoints come back, and `drain` gives what is to
be sent and stored.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from edge_mgo.assets.plant import TIE
from edge_mgo.config import SiteConfig
from edge_mgo.control.controller import Controller
from edge_mgo.control.meters.screening import Polled
from edge_mgo.control.snapshot import Guidance
from edge_mgo.control.state import Setpoints
from edge_mgo.control.timing import clamp
from edge_mgo.market.allowances import Allowances, for_the_rest
from edge_mgo.market.layers import Job, Layers
from edge_mgo.market.rolling import Rolling
from edge_mgo.market.schedules import Held, Schedule, Schedules
from edge_mgo.market.signal import HeardSignal
from edge_mgo.planning.plan import Plan
from edge_mgo.records.kinds import Record, Saved
from edge_mgo.records.planned import Planned
from edge_mgo.records.recorder import Recorder
from tieline_core.market import LARGEST_KW
from tieline_core.messages import (
    ONLY_OBSERVES,
    Allowance,
    Award,
    Invite,
    Message,
    MeterReading,
    Presence,
    Quote,
    Readings,
    Receipt,
    RefusedError,
    Signal,
    Statement,
    StatementAck,
    decode,
)
from tieline_core.timekeeping import Now

log = logging.getLogger(__name__)

PRESENCE_EVERY_S = 5.0
SIGNAL_STALE_S = 30.0
TWIN_REMEMBERED_S = 60.0
_NEVER = -float("inf"), -float("inf")


@dataclass
class Outputs:
    messages: list[Message] = field(default_factory=list)
    records: list[Record] = field(default_factory=list)
    once_stored: list[Message] = field(default_factory=list)
    """To be sent after `records` are stored."""


class Site:
    def __init__(self, config: SiteConfig, instance: str, saved: Saved) -> None:
        plant, control = config.plant, config.control
        self.config, self.instance = config, instance
        self.schedules = Schedules(plant, config.horizon, control.drift_soc)
        self.layers = Layers(
            Rolling(self.schedules, timedelta(minutes=control.replan_minutes)),
            HeardSignal(self._lasts_s(SIGNAL_STALE_S)),
            Allowances(saved.checkpoint.allowances),
            config.market,
            may_roll=control.rolling,
        )
        self.controller = Controller(
            plant, config.horizon, control, saved.checkpoint.gensets, saved.overrides
        )
        self.refused = 0
        self.last_refusal: str | None = None
        self._recorder = Recorder(config, saved.checkpoint)
        self._outputs = Outputs()
        self.controller.state = saved.checkpoint.track
        self._twin_s = -float("inf")
        self._announced_s = _NEVER
        self._curve_is_for: tuple[datetime, int] | None = None
        """The step and the rolling plan of the latest curve. A change is announced at once."""
        self._started_s: float | None = None
        for held in saved.held:
            self.schedules.hold(held)
        for schedule in saved.schedules:
            if found := self.schedules.adopt(schedule):
                log.warning("the stored plan for %s no longer fits: %s", schedule.market, found[0])

    def drain(self) -> Outputs:
        outputs, self._outputs = self._outputs, Outputs()
        return outputs

    def cycle(self, now: Now, polls: Mapping[str, Polled]) -> Setpoints:
        controller = self.controller
        if self._started_s is None:
            self._started_s = now.monotonic_s
            controller.state = controller.state.resumed(
                self.config.horizon.day_at(now.wall), now.wall
            )
        self.layers.expire(now)
        self._outputs.records += controller.overrides.advance(now)
        controller.observe(now, polls)
        if now.doubt or not controller.operating:
            return self.steer(now)
        self._recorder.measure(now, controller)
        setpoints = self.steer(now)
        self._outputs.records += self._recorder.due(now, controller, self.layers.allowances.held)
        return setpoints

    def steer(self, now: Now) -> Setpoints:
        """The second half of a cycle. It may be repeated after a new plan or signal."""
        layers, at, step_kwh = self.layers, now.wall, self._recorder.step_kwh(now.wall)
        guidance = Guidance()
        if schedule := layers.followed(at):
            weights = layers.weights(schedule, now)
            guidance = Guidance(schedule.plan, weights, layers.pricing(now), step_kwh)
        if mean_kw := layers.allowed_kw(
            guidance.plan, guidance.pricing, at, self._recorder.peak_kw
        ):
            allowed_kw = for_the_rest(mean_kw, self.config.horizon.day_at(at), at, step_kwh)
            guidance = replace(guidance, allowed_kw=allowed_kw)
        if pricing := guidance.pricing:
            if pricing.price_per_mwh is not None:
                self._recorder.telemetry.take_price(pricing.price_per_mwh, pricing.fee_per_mwh)
            basis = self.config.horizon.step_start(now.wall), layers.rolling.adopted
            if basis != self._curve_is_for:
                self._curve_is_for, self._announced_s = basis, _NEVER
        return self.controller.steer(now, guidance)

    def stop(self) -> None:
        self._outputs.records += self._recorder.close()

    @property
    def meter_doubt(self) -> str | None:
        return self._recorder.doubt

    def has_twin(self, now: Now) -> bool:
        return now.monotonic_s - self._twin_s < self._lasts_s(TWIN_REMEMBERED_S)

    def announce(self, now: Now, alarms: int, real_s: float) -> None:
        """Send a heartbeat if one is due by the site's clock, or by the real clock `real_s`.

        The two differ in a simulation, whose time stands still while the sites plan.
        """
        clocks = now.monotonic_s, real_s
        if any(a - b >= PRESENCE_EVERY_S for a, b in zip(clocks, self._announced_s, strict=True)):
            self._announced_s = clocks
            self._send(self.presence(now, alarms))

    def forward(self, undelivered: list[MeterReading], now: Now) -> None:
        """Send the stored meter readings that have no receipt yet, unless the site has a twin.

        A clock that was ahead has left readings of steps to come. They wait to be replaced.
        """
        ended = [r for r in undelivered if r.start + timedelta(minutes=r.minutes) <= now.wall]
        if ended and not self.has_twin(now):
            day = self.config.horizon.day_at(ended[0].start)
            self._send(Readings.of(ended, day.label, now.wall))

    def presence(self, now: Now, alarms: int) -> Presence:
        decision, held = self.controller.decision, self.schedules.held
        level, tie = decision.level if decision else None, self.controller.trusted.get(TIE)
        return Presence.at(
            now.wall,
            market=self.config.horizon.day_at(now.wall).label,
            instance=self.instance,
            holds={market: each.award.run for market, each in held.items()},
            refused=[market for market, each in held.items() if each.refusal],
            level=None if level is None else round(min(max(level, -1.0), 1.0), 4),
            tie_kw=tie and tie.power_kw,
            alarms=alarms,
            allowance=self.layers.allowances.run,
            **self._balancing(now),
        )

    def _balancing(self, now: Now) -> dict[str, object]:
        """The heartbeat's fields for a community that balances on price."""
        layers, decision = self.layers, self.controller.decision
        if decision is None or (pricing := layers.pricing(now)) is None:
            return {}
        takes_part = layers.rolls(now.wall) and not (self._obstacle(now) or now.doubt)
        reclears = takes_part and decision.mode != "islanded"
        return {
            "reclears": reclears,
            "wants_clearing": reclears and not layers.rolling.cleared,
            "curve": decision.response.curve(pricing) if takes_part and decision.response else None,
            "step_kwh": clamp(self._recorder.step_kwh(now.wall), -LARGEST_KW, LARGEST_KW),
        }

    def receive(self, kind: str, payload: bytes, now: Now) -> None:
        try:
            self.take(decode(kind, payload, now.wall), now)
        except RefusedError as refusal:
            self._refuse(refusal)

    def take(self, message: Message, now: Now) -> None:
        """As `receive`, for a message that is already decoded."""
        try:
            self._handle(message, now)
        except RefusedError as refusal:
            self._refuse(refusal)

    def next_job(self, now: Now) -> Job | None:
        if not (now.is_set and self._has_seen_its_plant(now)):
            return None
        controller, recorder = self.controller, self._recorder
        state = controller.plan_start(now.wall)
        return self.layers.next_job(now, state, recorder, operating=controller.operating)

    def planned(self, job: Job, plan: Plan, warnings: list[str], now: Now) -> None:
        answer, schedule = self.layers.planned(job, plan, warnings, now)
        self._send(answer)
        self._keep([schedule] if schedule else [])

    def planning_failed(self, job: Job, problem: str, now: Now) -> None:
        self._send(self.layers.planning_failed(job, problem, now))

    def _refuse(self, refusal: RefusedError) -> None:
        self.refused += 1
        if str(refusal) != self.last_refusal:
            log.warning("dropped a message: %s", refusal)
        self.last_refusal = str(refusal)

    def _handle(self, message: Message, now: Now) -> None:
        outputs, layers = self._outputs, self.layers
        match message:
            case Award():
                ack, news = layers.day_ahead.awarded(message, now, self._obstacle(now))
                self._keep(news)
                outputs.once_stored.append(ack)
                if news:
                    log.info("holds the award for %s (run %d)", message.market, message.run)
            case Invite():
                self._send(layers.invited(message, now, self._obstacle(now)))
            case Quote():
                self._send(layers.bidder_for(message).quoted(message, now))
            case Signal():
                layers.signal.hear(message, now)
                layers.allowances.confirm(message.allowances)
            case Allowance():
                layers.allowances.take(message)
                self._announced_s = _NEVER
            case Receipt():
                outputs.records.append(message)
            case Statement():
                outputs.records.append(message)
                ack = message.reply(StatementAck, now.wall, revision=message.revision)
                outputs.once_stored.append(ack)
            case Presence():
                if message.instance != self.instance:
                    self._twin_s = now.monotonic_s
            case _:
                raise RefusedError(f"a {message.kind} is not for a site")

    def _keep(self, news: Sequence[Held | Schedule]) -> None:
        steps = [Planned(each, self.config.plant) for each in news if isinstance(each, Schedule)]
        self._outputs.records += [*news, *steps]

    def _send(self, message: Message | None) -> None:
        if message:
            self._outputs.messages.append(message)

    def _obstacle(self, now: Now) -> str | None:
        if self.config.control.observe_only:
            return ONLY_OBSERVES
        return "two controllers have this site's name" if self.has_twin(now) else None

    def _has_seen_its_plant(self, now: Now) -> bool:
        """Just after a start, a device that has not answered yet is given a moment."""
        if self._started_s is None:
            return False
        heard = all(polled.reading or polled.error for polled in self.controller.polls.values())
        return heard or now.monotonic_s - self._started_s >= self.config.control.stale_s

    def _lasts_s(self, seconds: float) -> float:
        """What is heard must outlast a few cycles, however slow they are."""
        return max(seconds, 4 * self.config.control.cycle_s)
