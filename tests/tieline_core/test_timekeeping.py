from datetime import UTC, datetime, timedelta

from tieline_core.timekeeping import Timekeeper

NOON = datetime(2025, 6, 1, 12, tzinfo=UTC)
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def after(start, seconds):
    return start + timedelta(seconds=seconds)


def test_a_clock_set_from_1970_is_trusted_after_a_steady_minute():
    keeper = Timekeeper()
    assert "not set" in keeper.observe(EPOCH, 0).doubt
    assert keeper.observe(NOON, 1).doubt == "the clock has jumped"
    assert keeper.observe(after(NOON, 61), 62).doubt is None


def test_time_stands_still_after_a_small_step_back():
    keeper = Timekeeper()
    keeper.observe(NOON, 0)
    seen = [keeper.observe(after(NOON, second - 120), second) for second in range(1, 200)]
    assert [now.wall for now in seen] == [max(NOON, after(NOON, s - 120)) for s in range(1, 200)]
    assert seen[100].doubt
    assert seen[-1].doubt is None


def test_time_runs_on_when_a_sound_clock_falls_to_1970():
    keeper = Timekeeper()
    keeper.observe(NOON, 0)
    now = keeper.observe(EPOCH, 30)
    assert (now.wall, bool(now.doubt)) == (after(NOON, 30), True)


def test_a_leap_that_is_corrected_is_followed_back():
    keeper = Timekeeper()
    keeper.observe(NOON.replace(year=2040), 0)
    assert keeper.observe(NOON, 1).wall == NOON
