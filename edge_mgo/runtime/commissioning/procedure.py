"""The test of `edge-mgo commission`, with no I/O: polls go in, and orders come out.

For one asset at a time:

1. Watch the plant, and choose a small move.
2. Order the asset back and forth, until the meters' answer is clear or the moves are used up.
3. Leave the last order standing without renewing it, and see whether the device drops it.
4. Hand the asset back, and let it settle.

Every poll is checked against the limits. One that fails ends that asset's test at once.
"""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import Literal, TypeAlias, TypeVar

from edge_mgo.assets.asset import Range
from edge_mgo.assets.plant import BREAKER, TIE, Plant
from edge_mgo.assets.renewable import Renewable
from edge_mgo.control.measurement import OVERLOAD
from edge_mgo.control.meters.screening import Polled, Screen
from edge_mgo.control.state import Setpoints
from edge_mgo.control.supervision.ratings import Ratings
from edge_mgo.control.timing import Timing, beyond
from edge_mgo.runtime.commissioning import moves
from edge_mgo.runtime.commissioning.moves import Closing, Move, NotMovedError
from edge_mgo.runtime.commissioning.response import (
    STANDARD_ERRORS,
    TAIL,
    Hold,
    Response,
    Sample,
    measure,
    time_to,
)
from tieline_core.reading import Reading

STALE_S = 5.0
PATIENCE_TIMES_SETTLED = 4
STEADY = 0.03
"""Of the change that an order has caused."""
LONGEST_TESTED_REVERT_S = 300.0

Revert = Literal["works", "fails", "absent"]
Result = TypeVar("Result")
Steps: TypeAlias = Generator[Setpoints, None, Result]
"""Each step gives one cycle's orders, and resumes when the next poll has come."""


@dataclass
class Trial:
    """What has been learnt of one asset."""

    name: str
    takes_cap: bool
    closing: str | None = None
    by_kw: float | None = None
    response: Response | None = None
    revert: Revert | None = None
    reverted_after_s: float | None = None
    stopped: str | None = None
    """Why it was not moved, or why its test ended early."""
    is_over: bool = False


@dataclass
class _Watch:
    """One asset under test. `before_kw` is its reading before the present order."""

    name: str
    closing: Closing
    move: Move
    before_kw: float


class Procedure:
    def __init__(
        self,
        plant: Plant,
        names: Sequence[str],
        timing: Timing,
        tie_range_kw: Range,
        revert_s: Callable[[str], float | None],
    ) -> None:
        """`revert_s` gives a device's revert time, once it has been read, if it has a timer."""
        self.trials: list[Trial] = []
        self._timing, self._tie_range_kw, self._revert_s = timing, tie_range_kw, revert_s
        self._screen, self._ratings = Screen(plant, timing, STALE_S), Ratings(plant)
        self._gains: dict[str, float] = {}
        self._now_s = 0.0
        self._polls: Mapping[str, Polled] = {}
        self._readings: dict[str, Reading] = {}
        self._refusals: Mapping[str, str] = {}
        self._steps = self._test_each(names)

    def step(
        self, now_s: float, polls: Mapping[str, Polled], refusals: Mapping[str, str]
    ) -> Setpoints | None:
        """`refusals` are the last orders' errors. Returns `None` when all has been tested.

        An order of `None` hands a device back. A device that is left out is sent nothing.
        """
        self._now_s, self._polls, self._refusals = now_s, polls, refusals
        latest = {name: self._screen.latest(name) for name in self._screen.believed(polls, now_s)}
        self._readings = {name: poll[1] for name, poll in latest.items() if poll}
        self._ratings.observe(self._readings, hours=0.0)
        return next(self._steps, None)

    @property
    def _plant(self) -> Plant:
        return self._ratings.plant

    @property
    def _patience_s(self) -> float:
        return PATIENCE_TIMES_SETTLED * self._timing.settled_s

    def _has_tried_every_device(self) -> bool:
        """A first read is slow where it must discover the device's registers."""
        settled = self._readings.keys() | self._screen.rejections.keys()
        return all(name in settled or polled.error for name, polled in self._polls.items())

    def _test_each(self, names: Sequence[str]) -> Steps[None]:
        yield from self._wait(self._patience_s, {}, self._has_tried_every_device)
        for name in names:
            trial = Trial(name, takes_cap=isinstance(self._plant.steered[name], Renewable))
            self.trials.append(trial)
            try:
                yield from self._test(trial)
            except NotMovedError as reason:
                trial.stopped = str(reason)
            trial.is_over = True
            if trial.by_kw is not None:
                delay_s = trial.response.delay_s if trial.response else None
                yield from self._wait(self._timing.skew_s + (delay_s or 0.0), {name: None})
                yield from self._wait(self._patience_s, {name: None}, lambda: not self._refusals)
                if self._refusals:
                    return  # It may still hold its order, so nothing more is moved.

    def _test(self, trial: Trial) -> Steps[None]:
        name, watched = trial.name, []
        if self._polls[name].steerable is False:
            raise NotMovedError("its device takes no setpoint")
        began_s = self._now_s
        while True:
            closing = self._closing_for(name)
            watched.append(self._readings)
            if self._now_s - began_s >= self._timing.skew_s and len(watched) > TAIL:
                break
            yield {}
        move = moves.choose_move(self._plant, self._plant.steered[name], closing, watched)
        trial.closing, trial.by_kw = closing.name, move.by_kw
        before_kw = median(moves.power_kw(each, name) for each in watched[-TAIL:])
        watch = _Watch(name, closing, move, before_kw)
        holds = yield from self._move_to_and_fro(watch)
        trial.response = response = measure(holds)
        own, answer = response.own, response.closing
        if own.is_right and answer.is_seen and answer.is_clear:
            self._gains.setdefault(closing.name, 1.0 if answer.is_right else answer.value)
        if (revert_s := self._revert_s(name)) is None:
            trial.revert = "absent"
        elif own.is_clear and own.is_seen and revert_s <= LONGEST_TESTED_REVERT_S:
            yield from self._test_revert(trial, watch, holds, revert_s)

    def _move_to_and_fro(self, watch: _Watch) -> Steps[list[Hold]]:
        """The first move is held for long. If the meters answer it promptly, the rest are short."""
        move, timing, patience_s = watch.move, self._timing, self._patience_s
        is_there = abs(watch.before_kw - move.base_kw) < STEADY * abs(move.by_kw)
        base = yield from self._hold(watch, move.base_kw, 0.0, 0.0 if is_there else patience_s)
        first = yield from self._hold(watch, move.to_kw, timing.settled_s, patience_s)
        holds, least_s = [base, first], timing.settled_s
        if not _has_moved(first.samples, base.level(lambda sample: sample.own_kw)):
            patience_s = least_s
        elif _closing_is_prompt(base, first, timing.skew_s):
            least_s = 0.0
        for count in STANDARD_ERRORS:
            while len(holds) <= count:
                # With even holds, a meter that is one hold late would look reversed.
                hold_s = least_s * (2 if len(holds) % 3 == 2 else 1)
                holds.append((yield from self._hold(watch, holds[-2].order_kw, hold_s, patience_s)))
            response = measure(holds)
            if response.own.is_conclusive and response.closing.is_conclusive:
                break
        return holds

    def _hold(self, watch: _Watch, kw: float, least_s: float, most_s: float) -> Steps[Hold]:
        """Until the asset has moved, and has then stood still for as long as a meter may lag."""
        began_s, samples, skew_s = self._now_s, list[Sample](), self._timing.skew_s
        while True:
            yield {watch.name: kw}
            self._guard(watch)
            samples.append(self._sample(watch))
            age_s, moved = self._now_s - began_s, _has_moved(samples, watch.before_kw)
            earlier = [each for each in samples if each.at_s <= self._now_s - skew_s]
            if len(earlier) < TAIL - 1 or age_s < least_s:
                continue
            level_kw = _own_level_kw(samples)
            drift_kw = abs(level_kw - _own_level_kw(earlier[1 - TAIL :]))
            steady = drift_kw <= STEADY * abs(level_kw - watch.before_kw) + _noise_kw(samples)
            if (moved and steady) or age_s >= most_s:
                watch.before_kw = level_kw
                return Hold(kw, began_s, samples)

    def _test_revert(
        self, trial: Trial, watch: _Watch, holds: Sequence[Hold], revert_s: float
    ) -> Steps[None]:
        """A timer has failed only if a hand-back then moves the asset where the timer did not."""
        assert trial.response
        to_kw, gain = watch.move.to_kw, trial.response.own.value
        held_kw = median(_own_level_kw(hold.samples) for hold in holds if hold.order_kw == to_kw)
        yield from self._hold(watch, to_kw, 0.0, self._patience_s)
        grace_s = self._timing.settled_s + (trial.response.delay_s or 0.0)

        def off_by() -> float:
            """From where the order held it, as a share of the move."""
            off_kw = (self._sample(watch).own_kw - held_kw) / gain
            return off_kw / abs(watch.move.by_kw)

        def leaves(orders: Setpoints, most_s: float) -> Steps[float | None]:
            began_s, away_s = self._now_s, list[float]()
            while len(away_s) < TAIL and self._now_s - began_s < most_s:
                yield orders
                # A cloud lowers a renewable's output too, so only a rise shows a lifted cap.
                is_away = (off_by() if trial.takes_cap else abs(off_by())) > 0.5
                away_s = [*away_s, self._now_s - began_s] if is_away else []
                if is_away or orders:
                    self._check_conditions(watch)  # It is no longer ours, but a trip is no revert.
                else:
                    self._guard(watch)
            return away_s[0] if len(away_s) == TAIL else None

        if abs(off_by()) >= 0.5:
            return
        trial.reverted_after_s = yield from leaves({}, revert_s + grace_s)
        if trial.reverted_after_s is not None:
            trial.revert = "works"
        elif abs(off_by()) < 0.5 and (yield from leaves({watch.name: None}, grace_s)) is not None:
            trial.revert = "fails"

    def _wait(
        self, seconds: float, orders: Setpoints, until: Callable[[], bool] = lambda: False
    ) -> Steps[None]:
        began_s = self._now_s
        while self._now_s - began_s < seconds and not until():
            yield orders

    def _closing_for(self, name: str) -> Closing:
        """Raises `NotMovedError` unless the asset and the plant around it are fit for a move."""
        asset = self._plant.steered[name]
        if reason := moves.obstacle(asset, self._reading_of(name)):
            raise NotMovedError(reason)
        closing = moves.find_closing(self._plant, asset, self._readings, self._tie_range_kw)
        self._reading_of(closing.name)
        if BREAKER in self._polls:
            self._reading_of(BREAKER)
        return replace(closing, gain=self._gains.get(closing.name))

    def _reading_of(self, name: str) -> Reading:
        if name not in self._readings:
            cause = self._polls[name].error or self._screen.rejections.get(name) or "it is late"
            raise NotMovedError(f"{name} gives no reading: {cause}")
        return self._readings[name]

    def _sample(self, watch: _Watch) -> Sample:
        names = watch.name, watch.closing.name
        own_kw, closing_kw = (self._reading_of(name).power_kw or 0.0 for name in names)
        demand_kw = moves.demand_kw(self._plant, self._readings, but=names)
        return Sample(self._now_s, own_kw, closing_kw, demand_kw)

    def _check_conditions(self, watch: _Watch) -> None:
        """Raises `NotMovedError` if something other than an order may be moving the asset."""
        reading, move = self._reading_of(watch.name), watch.move
        if watch.name in self._refusals:
            raise NotMovedError(f"it refuses its setpoint: {self._refusals[watch.name]}")
        if reading.tripped:
            raise NotMovedError("it has tripped")
        if moves.is_island(self._plant, self._readings) == (watch.closing.name == TIE):
            raise NotMovedError("the tie breaker has switched")
        if any(beyond(kw, *reading.allowed_kw) for kw in (move.base_kw, move.to_kw)):
            raise NotMovedError("its BMS or its controller has lowered its limit")

    def _guard(self, watch: _Watch) -> None:
        """Raises `NotMovedError` if the order must not stand, or the next must not be given."""
        closing, move = watch.closing, watch.move
        self._check_conditions(watch)
        if self._closing_for(watch.name).name != closing.name:
            raise NotMovedError("another unit now forms the island's grid")
        for inverter in self._plant.inverters:
            if watch.name in inverter.assets:
                total_kw = sum(self._reading_of(name).power_kw or 0.0 for name in inverter.assets)
                if abs(total_kw) > (1 + OVERLOAD) * inverter.limit_kw:
                    raise NotMovedError("the inverter that it shares has reached its limit")
        flows_kw = closing.possible_kw(self._plant, self._readings)
        for kw, range_kw in zip(flows_kw, move.guards_kw, strict=False):
            if abs(beyond(kw, *range_kw)) > OVERLOAD * closing.size_kw:
                raise NotMovedError(f"{closing.name} has reached its limit")


def _noise_kw(samples: Sequence[Sample]) -> float:
    """Of the asset's own reading. It is from second differences, which a ramp does not enter."""
    kw = [each.own_kw for each in samples]
    bends = [abs(a - 2 * b + c) for a, b, c in zip(kw, kw[1:], kw[2:], strict=False)]
    return median(bends) if len(bends) >= TAIL else 0.0


def _has_moved(samples: Sequence[Sample], from_kw: float) -> bool:
    return abs(_own_level_kw(samples) - from_kw) > 2 * _noise_kw(samples)


def _own_level_kw(samples: Sequence[Sample]) -> float:
    return median(each.own_kw for each in samples[-TAIL:])


def _closing_is_prompt(before: Hold, hold: Hold, skew_s: float) -> bool:
    """Whether the closing meter stood still from soon after the asset's own reading moved."""
    moved_s = hold.began_s + time_to(0.5, lambda sample: sample.own_kw, before, hold)
    change_kw = hold.level(lambda s: s.closing_kw) - before.level(lambda s: s.closing_kw)
    later_kw = [each.closing_kw for each in hold.samples if each.at_s >= moved_s + skew_s]
    return len(later_kw) > TAIL and max(later_kw) - min(later_kw) < abs(change_kw) / 2
