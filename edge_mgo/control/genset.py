"""The sequence of one generator that can stop: start, warm up, take load, cool down, stop.

The set's own controller cranks it and closes its breaker. A start that fails is tried again a few
times, and then left alone for a day, since endless cranking ruins the starter and its battery.
"""

import logging
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from enum import IntEnum
from typing import Literal

from edge_mgo.assets.asset import Run
from edge_mgo.assets.generator import Generator
from tieline_core.reading import Reading

log = logging.getLogger(__name__)

Phase = Literal["off", "starting", "warming", "on load", "cooling", "stopping"]

PAUSES = timedelta(minutes=2), timedelta(minutes=10), timedelta(days=1)
"""After each failure in a row. The last pause ends the row."""
STILL_STARTING = 3
"""A set that reports that it is starting is given this many times `start_s`."""
STOPS_WITHIN = timedelta(minutes=15)
PROVEN_AFTER = timedelta(minutes=10)
"""A set that has carried load for this long is forgiven its failures."""


class Call(IntEnum):
    """What is asked of a set. Either call `AT_ONCE` overrides its minimum run or rest."""

    OFF_AT_ONCE = 0
    OFF = 1
    SOON = 2
    ON = 3
    AT_ONCE = 4


@dataclass(frozen=True)
class GensetState:
    """It is stored at each change, so that a restart forgets neither a run nor a failure."""

    phase: Phase = "off"
    since: datetime | None = None
    switched: datetime | None = None
    """When it last came on load, or went off it."""
    failures: int = 0
    failed: datetime | None = None


class Genset:
    def __init__(self, unit: Generator, cycle_s: float, state: GensetState) -> None:
        self.name, self.state, self._unit, self._cycle_s = unit.name, state, unit, cycle_s
        self.range_kw, self.forms_grid = unit.running_kw, unit.grid_forming
        self.is_in_hand = self.is_available = False
        """Whether it takes requests, and whether it may also be asked to run."""
        self.trouble: str | None = None
        self._takes_setpoint = True
        self._known = self._is_heard = False

    @property
    def is_on_load(self) -> bool:
        return self.state.phase == "on load"

    @property
    def request(self) -> bool:
        return self.state.phase not in ("off", "stopping")

    @property
    def lead(self) -> timedelta:
        """How long before its step it is started. With no setpoint, it takes load once it runs."""
        unit = self._unit
        seconds = unit.lead_s + self._cycle_s if self._takes_setpoint else unit.start_s / 2
        return timedelta(seconds=seconds)

    def run(self, at: datetime) -> Run:
        since = self.state.switched
        return Run(self.is_on_load, None if since is None else (at - since) / timedelta(hours=1))

    def observe(self, at: datetime, reading: Reading | None, *, takes_setpoint: bool) -> bool:
        """Follow what the set reports. Returns true if it is found running without a request."""
        self._takes_setpoint, self.state = takes_setpoint, _no_later_than(self.state, at)
        self._is_heard = reading is not None
        self._known |= bool(reading and reading.engine)
        self.is_in_hand = self._known and not (reading and reading.in_auto is False)
        was_requested = self.request
        if reading and self.is_in_hand:
            self._follow(at, reading)
        elif reading and reading.in_auto is False:
            self._enter("off", at)
        state = self.state
        pause = PAUSES[state.failures - 1] if state.failures else timedelta()
        resting = state.failed is not None and at < state.failed + pause and not self.request
        sound = reading is not None and not reading.tripped
        self.is_available = self.is_in_hand and sound and not resting
        self.trouble = self._trouble(at, reading)
        return self.request and not was_requested

    def mirror(self, at: datetime, reading: Reading | None) -> None:
        """For a site that gives no orders. Whatever the set does is then no failure."""
        if reading and reading.engine:
            self._enter("on load" if reading.engine == "running" else "off", at)
        self.is_available = reading is not None and not reading.tripped

    def stand_down(self, at: datetime, reading: Reading | None, *, is_loaded: bool) -> None:
        """For a set that is out of service. Once unloaded, it cools and stops, and is left alone.

        The request is withdrawn even while it is silent, or it would start when it is switched on.
        """
        self._known |= bool(reading and reading.engine)
        self.state = replace(_no_later_than(self.state, at), failures=0, failed=None)
        engine, phase = reading.engine if reading else None, self.state.phase
        cools = engine == "running" and self._takes_setpoint
        if cools and phase == "on load":
            self._enter("on load" if is_loaded else "cooling", at)
        elif phase == "stopping" and engine in ("stopped", "failed"):
            self._enter("off", at)
        elif self.request and not (cools and phase == "cooling" and not self._is_cool(at)):
            self._enter("stopping", at)
        in_manual = reading is not None and reading.in_auto is False
        self.is_in_hand = self._known and self.state.phase != "off" and not in_manual
        self.is_available, self.trouble = False, None

    def steer(self, at: datetime, call: Call) -> None:
        """While the set is silent, nobody can see what a change would do, so none is made."""
        if not (self.is_in_hand and self._is_heard and (self.is_available or self.request)):
            return
        unit, phase = self._unit, self.state.phase
        minutes = unit.min_run_minutes if self.is_on_load else unit.min_rest_minutes
        free_at = self.state.switched + timedelta(minutes=minutes) if self.state.switched else at
        if call in (Call.AT_ONCE, Call.OFF_AT_ONCE):
            free_at = at
        if not self._takes_setpoint:
            # It is on load whenever it runs, and its own controller warms and cools it.
            if (call >= Call.SOON) != self.request and at >= free_at and phase != "starting":
                self._enter("stopping" if self.request else "starting", at)
        elif self.is_on_load:
            if call < Call.ON and at >= free_at:
                self._enter("cooling", at)
        elif call >= Call.SOON and at + self.lead >= free_at:
            if not self.request:
                self._enter("starting", at)
            elif call >= Call.ON and at >= free_at and self._is_warm(at):
                self._enter("on load", at)
        elif phase == "warming" or (phase == "cooling" and self._is_cool(at)):
            self._enter("stopping", at)

    def _follow(self, at: datetime, reading: Reading) -> None:
        """A state that the device has left out, for one poll, changes nothing."""
        state, engine, runs = self.state, reading.engine, reading.engine == "running"
        patience_s = self._unit.start_s * (STILL_STARTING if engine == "starting" else 1)
        match state.phase:
            case "off" if runs:
                self._enter("on load", at)
            case "off" if engine == "starting":
                self._enter("starting", at)
            case "starting" if runs:
                self._enter("warming" if self._takes_setpoint else "on load", at)
                # In a long cycle, it has warmed while nobody looked.
                if state.since and at - state.since >= timedelta(seconds=self._unit.lead_s):
                    self.state = replace(self.state, since=state.since)
            case "starting" if engine == "failed" or self._lasted(at, patience_s):
                self._fail(at)
            case "warming" | "on load" | "cooling" if engine and not runs:
                self._fail(at)
            case "stopping" if engine in ("stopped", "failed"):
                self._enter("off", at)
        if state.failed and state.failed == self.state.failed:
            proven = self.is_on_load and self._lasted(at, PROVEN_AFTER.total_seconds())
            if proven or at >= state.failed + PAUSES[-1]:
                self.state = replace(self.state, failures=0, failed=None)

    def _is_warm(self, at: datetime) -> bool:
        phase = self.state.phase
        return phase == "cooling" or (phase == "warming" and self._lasted(at, self._unit.warm_up_s))

    def _is_cool(self, at: datetime) -> bool:
        return self._lasted(at, self._unit.cool_down_s)

    def _lasted(self, at: datetime, seconds: float) -> bool:
        return self.state.since is None or (at - self.state.since).total_seconds() >= seconds

    def _enter(self, phase: Phase, at: datetime) -> None:
        if phase != self.state.phase:
            switched = at if (phase == "on load") != self.is_on_load else self.state.switched
            self.state = replace(self.state, phase=phase, since=at, switched=switched)
            log.info("%s is %s", self.name, phase)

    def _fail(self, at: datetime) -> None:
        self._enter("stopping", at)
        failures = min(self.state.failures + 1, len(PAUSES))
        self.state = replace(self.state, failures=failures, failed=at)

    def _trouble(self, at: datetime, reading: Reading | None) -> str | None:
        state = self.state
        if reading and reading.in_auto is False:
            return "is not in auto, so it cannot be started or stopped; running without it"
        if reading and not self._known:
            return "reports no engine state, so it is not started or stopped; check its profile"
        if state.phase == "stopping" and self._lasted(at, STOPS_WITHIN.total_seconds()):
            return "has not stopped; check whether something else asks it to run"
        if not state.failures or self.is_on_load:
            return None
        return (
            f"failed to start, or to keep running ({state.failures} of {len(PAUSES)} tries); "
            + (
                "it will be tried again"
                if state.failures < len(PAUSES)
                else "it is left alone for a day, unless it is started at its own panel"
            )
        )


def _no_later_than(state: GensetState, at: datetime) -> GensetState:
    """A clock that has been set back must not hold a set for ever."""
    since, switched, failed = (
        t and min(t, at) for t in (state.since, state.switched, state.failed)
    )
    return replace(state, since=since, switched=switched, failed=failed)
