"""One control cycle after another: polls in, setpoints out, and what is remembered between."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace

from edge_mgo.config import Control
from edge_mgo.control.controller import Decision, Snapshot, decide
from edge_mgo.control.health import Health, assess
from edge_mgo.control.smoothing import Smoother
from edge_mgo.control.track import Setpoints, Track
from edge_mgo.planning.plan import Plan
from edge_mgo.planning.start import Start
from edge_mgo.plant import BREAKER, Plant
from tieline_core.arrays import Vector
from tieline_core.reading import Reading
from tieline_core.timegrid import Calendar
from tieline_core.timekeeping import Now

log = logging.getLogger(__name__)

OBSERVATION_LOG_S = 60.0
LASTING_S = 20.0
"""How long an asset must be out, or back, before that is worth a new plan."""


@dataclass(frozen=True)
class Polled:
    """A device's last good reading, when it was asked for, and what has gone wrong since."""

    reading: Reading | None = None
    asked_s: float = -float("inf")
    error: str | None = None
    steerable: bool | None = None


class Steering:
    def __init__(self, plant: Plant, calendar: Calendar, control: Control) -> None:
        self.plant, self._calendar, self._control = plant, calendar, control
        self._batteries = {unit.name for unit in plant.batteries}
        self.polls: Mapping[str, Polled] = {}
        self.readings: dict[str, Reading] = {}
        """Those that are fresh and whole."""
        self.health: dict[str, Health] = {}
        self.track = Track()
        self.decision: Decision | None = None
        """`None` before `[horizon] start`, when the site only watches."""
        self._smoother = Smoother(control.smoothing_s)
        self._lastingly_idle: list[str] = []
        self._changed_s = -float("inf")
        self._started_s: float | None = None
        self._last_s: float | None = None
        self._logged_s = -float("inf")

    @property
    def idle(self) -> list[str]:
        return sorted(name for name, health in self.health.items() if health.state != "ok")

    def state(self) -> Start:
        """The plant as it stands, for a plan that starts now."""
        previous_kw = self.track.previous_kw
        return Start(
            soc={name: r.soc for name, r in self.readings.items() if r.soc is not None},
            generator_kw={name: max(kw, 0.0) for name, kw in previous_kw.items() if kw is not None},
            shifted_kwh=self.track.shifted_kwh,
            idle=self._lastingly_idle,
        )

    def cycle(
        self, now: Now, polls: Mapping[str, Polled], plan: Plan | None, signal: Vector | None
    ) -> Setpoints:
        """What to write to each device that takes setpoints. `None` hands it back its control."""
        control, first = self._control, self._calendar.start
        self.polls, self.readings = polls, self._usable(polls, now)
        monitored = {name for name, polled in polls.items() if polled.steerable is False}
        was_idle = self.idle
        self.health = assess(
            self.health,
            self.plant,
            self.readings,
            monitored,
            self.track.setpoints,
            now.monotonic_s,
            control.follow_within_s,
        )
        self._note_idle(was_idle, now)
        if first and now.is_set and now.wall < first:
            self.track, self.decision = Track.at_start_of_operation(self.plant), None
            return {}

        day = self._calendar.day_at(now.wall)
        hours = 0.0 if self._last_s is None else (now.monotonic_s - self._last_s) / 3600
        self._last_s = now.monotonic_s
        self.track = self.track.advanced(self.plant, day, now.wall, hours, self.readings)
        smoothed = self._smoother.smoothed(self.readings, 3600 * hours)
        snapshot = Snapshot(now.wall, day, control.cycle_s / 3600, smoothed, self.track.islanded)
        idle = self.idle
        steered = self.plant.steering_all_but(idle) if idle else self.plant
        self.decision = decide(steered, plan, snapshot, self.track, signal)
        if control.observe_only:
            self._log_observation(now, self.decision)
            return {}
        left_out = {name: self.health[name].order_kw for name in idle if name not in monitored}
        self.track = replace(self.track, setpoints=left_out | dict(self.decision.setpoints))
        return self.track.setpoints

    def _note_idle(self, before: list[str], now: Now) -> None:
        if self._started_s is None:
            self._started_s = now.monotonic_s
        if self.idle != before:
            self._changed_s = now.monotonic_s
        starting = now.monotonic_s - self._started_s <= self._control.stale_s
        if starting or now.monotonic_s + self._control.cycle_s - self._changed_s >= LASTING_S:
            self._lastingly_idle = self.idle

    def _log_observation(self, now: Now, decision: Decision) -> None:
        if now.monotonic_s - self._logged_s >= OBSERVATION_LOG_S:
            self._logged_s = now.monotonic_s
            orders = [
                f"{name} {'uncapped' if kw is None else f'{kw:z.1f} kW'}"
                for name, kw in decision.setpoints.items()
            ]
            log.info("observing (%s); would set %s", decision.mode, ", ".join(orders) or "nothing")

    def _usable(self, polls: Mapping[str, Polled], now: Now) -> dict[str, Reading]:
        return {
            name: reading
            for name, polled in polls.items()
            if (reading := polled.reading)
            and now.monotonic_s - polled.asked_s < self._control.stale_s
            and (reading.breaker_closed if name == BREAKER else reading.power_kw) is not None
            and (name not in self._batteries or reading.soc is not None)
        }
