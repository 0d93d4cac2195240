from datetime import timedelta

from tests.small import START
from tieline_core.alarm_history import History
from tieline_core.alarms import Kind, revised
from tieline_core.timekeeping import Now

KINDS = {"device": Kind("serious", "Check it."), "data": Kind("warning", "Look at it.")}


def at(second):
    return Now(START + timedelta(seconds=second), second)


def lived(keys_at, seconds, stored=(), tells="serious", works=lambda _: True):
    """Returns the messages with their times, the stored episodes, and the number of writes."""
    history, alarms = History(stored, at(0), tells, 60.0), []
    messages, kept, writes = [], {}, 0
    for now in map(at, range(0, seconds, 10)):
        alarms = revised(alarms, dict.fromkeys(keys_at(now.monotonic_s), "broken"), now.wall, KINDS)
        history.observe(alarms, now)
        if (news := history.news(now)) and works(now.monotonic_s):
            messages.append((now.monotonic_s, [(e.key, e.cleared is not None) for e in news]))
            history.sent(news, now)
        elif news:
            history.not_sent(now)
        for episode in history.drain():
            kept[episode.key, episode.since], writes = episode, writes + 1
    return messages, list(kept.values()), writes


def during(start_s, end_s, *keys):
    return lambda second: keys * (start_s <= second < end_s)


def test_a_serious_alarm_is_told_when_it_has_lasted_and_when_it_has_ended():
    messages, (episode,), _ = lived(during(100, 500, "device:pv"), 1000)
    assert messages == [(160, [("device:pv", False)]), (560, [("device:pv", True)])]
    assert (episode.since, episode.cleared) == (at(100).wall, at(500).wall)
    assert (episode.severity, episode.remedy, episode.told) == ("serious", "Check it.", "cleared")


def test_a_brief_alarm_and_a_warning_are_stored_but_not_told():
    messages, kept, _ = lived(lambda s: ["data:x", *["device:pv"] * (s < 30)], 1000)
    assert (messages, {each.key for each in kept}) == ([], {"data:x", "device:pv"})
    assert lived(during(0, 100, "data:x"), 100, tells="warning")[0] == [(60, [("data:x", False)])]


def test_an_alarm_that_flickers_for_hours_is_one_episode_and_two_messages():
    messages, (episode,), writes = lived(lambda s: ["device:pv"] * (s % 40 == 0 and s < 9000), 9999)
    assert (len(messages), episode.returns) == (2, 224)
    assert writes < 12


def test_a_hundred_alarms_at_once_are_one_message():
    messages, _, _ = lived(during(0, 100, *(f"device:{n}" for n in range(100))), 100)
    assert [len(news) for _, news in messages] == [100]


def test_an_alarm_that_returns_every_few_minutes_does_not_flood_and_its_end_is_told():
    messages, kept, _ = lived(lambda s: ["device:pv"] * (s % 300 < 120 and s < 36000), 40000)
    assert len(kept) == 120
    assert len(messages) <= 5 + 40000 / 1800
    assert messages[-1][1] == [("device:pv", True)]


def test_news_waits_for_a_service_that_is_down():
    messages, _, _ = lived(during(0, 200, "device:pv"), 4000, works=lambda second: second > 900)
    assert messages == [(960, [("device:pv", True)])]


def test_a_restart_neither_repeats_an_alarm_nor_forgets_to_tell_its_end():
    _, stored, _ = lived(during(0, 999, "device:pv"), 100)
    messages, (episode,), _ = lived(during(30, 300, "device:pv"), 500, stored)
    assert (messages, episode.since) == ([(360, [("device:pv", True)])], stored[0].since)


def test_the_end_of_an_alarm_is_told_in_the_words_in_which_it_was_announced():
    history, alarms, told = History((), at(0), "serious", 60.0), [], []
    for second, text in [(0, "refuses"), (70, "is silent"), (80, None), (200, None)]:
        alarms = revised(alarms, {"device:pv": text}, at(second).wall, KINDS)
        history.observe(alarms, at(second))
        told += (news := history.news(at(second)))
        history.sent(news, at(second))
    assert [each.text for each in told] == ["is silent", "is silent"]
