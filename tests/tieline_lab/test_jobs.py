import multiprocessing
import os
import signal

import pytest

from tieline_core.errors import DeliveryError, InputError
from tieline_lab.jobs import run_jobs


def test_results_keep_their_order_and_all_progress_arrives():
    second_is_done, told = multiprocessing.Event(), []
    jobs = [
        lambda advance: advance(1) or second_is_done.wait(60),
        lambda advance: advance(2) or second_is_done.set() or "second",
        lambda _: os.getpid() != parent,
    ]
    parent = os.getpid()
    assert run_jobs(jobs, 2, told.append) == [True, "second", True]
    assert sorted(told) == [1, 2]


def refuse(_):
    raise InputError("is wrong", "a.toml")


@pytest.mark.parametrize(
    ("job", "error", "words"),
    [(refuse, InputError, "a.toml: is wrong"), (lambda _: os._exit(1), DeliveryError, "died")],
)
def test_a_failure_is_passed_on_and_ends_the_other_jobs(job, error, words):
    before = set(multiprocessing.active_children())
    with pytest.raises(error, match=words):
        run_jobs([lambda _: signal.pause(), job], 2, print)
    assert set(multiprocessing.active_children()) <= before
