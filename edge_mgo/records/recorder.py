"""Turns cycles into what is stored. Writes are batched to spare the disk."""

from collections.abc import Mapping
from datetime import datetime, timedelta

from edge_mgo.assets.plant import TIE
from edge_mgo.config import SiteConfig
from edge_mgo.control.controller import Controller
from edge_mgo.records.kinds import Checkpoint, ClockJump, Record
from edge_mgo.records.telemetry import Sample, Telemetry
from tieline_core.messages import Allowance, MeterReading
from tieline_core.metering import Meter
from tieline_core.series import Series
from tieline_core.timekeeping import Now

BATCH_S = 900.0


class Recorder:
    def __init__(self, config: SiteConfig, checkpoint: Checkpoint) -> None:
        longest_poll = timedelta(seconds=config.control.stale_s)
        self._meter = Meter(config.horizon, config.tie_limit_kw, longest_poll, checkpoint.meter)
        self.telemetry = Telemetry(config.plant)
        self._checkpoint, self._calendar = checkpoint, config.horizon
        self._first_peak_kw = config.market.peak_so_far_kw if config.market else 0.0
        self._samples: list[Sample] = []
        self._readings: list[MeterReading | ClockJump] = []
        self.doubt: str | None = None
        """The check that the latest step's reading has failed."""
        self._cycle_s = self._metered_s = self._batched_s = -float("inf")

    def measure(self, now: Now, controller: Controller) -> None:
        """Call this before steering, which needs the step's energy so far."""
        if now.monotonic_s <= self._cycle_s:
            return
        self._cycle_s = now.monotonic_s
        self._samples += self.telemetry.take(
            now.wall,
            controller.trusted,
            controller.supervisor.held_down,
            silent=controller.polls.keys() - controller.readings.keys(),
        )
        asked_s, reading = controller.screen.latest(TIE) or (self._metered_s, None)
        if reading and asked_s > self._metered_s:
            self._metered_s = asked_s
            at = now.wall - timedelta(seconds=now.monotonic_s - asked_s)
            jumps = self._meter.clock_jumps
            for step in self._meter.take(at, asked_s, reading, _suspicion(controller)):
                self._readings.append(step)
                self._note_peak(step)
                self.doubt = step.doubt
            if self._meter.clock_jumps > jumps:
                self._readings.append(ClockJump())

    def latest(self) -> Mapping[str, Series]:
        return self.telemetry.latest()

    def peak_kw(self, month: str) -> float:
        """The config's `peak_so_far_kw` holds for the month in which the site first runs."""
        known, kw = self._checkpoint.peak or (month, self._first_peak_kw)
        return kw if known == month else 0.0

    def due(self, now: Now, controller: Controller, allowances: list[Allowance]) -> list[Record]:
        """A batch falls due when a step's energy is known, and at least each quarter hour.

        It is due at once if a generator's sequence has moved on, or an allowance has come.
        Call this after steering, since a ramp may count from these setpoints after a restart.
        """
        kept, gensets = self._checkpoint, controller.gensets.states
        is_news = gensets != kept.gensets or allowances is not kept.allowances
        kept.track, kept.gensets, kept.allowances = controller.state, gensets, allowances
        done, self._readings = self._readings, []
        if not (done or is_news) and now.monotonic_s - self._batched_s < BATCH_S:
            return []
        self._batched_s = now.monotonic_s
        return [*done, *self._batch()]

    def step_kwh(self, at: datetime) -> float:
        """The net energy that has been bought so far in the step that holds `at`."""
        state, day = self._meter.state, self._meter.calendar.day_at(at)
        return state.open_kwh if state.at and day.index_at(state.at) == day.index_at(at) else 0.0

    def close(self) -> list[Record]:
        self._samples += self.telemetry.close()
        return self._batch()

    def _note_peak(self, step: MeterReading) -> None:
        month = self._calendar.day_at(step.start).month
        kw = 0.0 if step.quality == "estimated" else 60 * step.energy_kwh / step.minutes
        self._checkpoint.peak = month, max(self.peak_kw(month), kw)

    def _batch(self) -> list[Record]:
        samples, self._samples = self._samples, []
        meter = self._checkpoint.meter  # Only this part of a checkpoint is changed in place.
        return [
            *samples,
            self._checkpoint.model_copy(update={"meter": meter.model_copy(deep=True)}),
        ]


def _suspicion(controller: Controller) -> str | None:
    if not (finding := controller.findings.get(TIE)):
        return None
    return "meters" if controller.load_meter_may_be_at_fault else finding.cause
