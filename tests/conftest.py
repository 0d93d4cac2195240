import compileall
import gc
import logging
import os
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # As the commands do.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"

PACKAGES = "tieline_core", "adapters", "edge_mgo", "pso_coordinator", "tieline_lab"
OUTSIDE_NEEDS = {"shared", "tool", "missing_tool"}
"""A test that uses one of these fixtures, even through another, is marked `slow`."""
LONGEST_FIRST = "tests/system/", "tests/releases/"


def pytest_configure(config):
    """The tests start hundreds of processes, and each would compile what has no bytecode."""
    if not hasattr(config, "workerinput"):
        for package in PACKAGES:
            compileall.compile_dir(config.rootpath / package, quiet=2)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if OUTSIDE_NEEDS.intersection(item.fixturenames):
            item.add_marker(pytest.mark.slow)
    # Otherwise one worker ends the run alone, on tests that mostly wait.
    items.sort(key=lambda item: [not item.nodeid.startswith(path) for path in LONGEST_FIRST])


@pytest.fixture(autouse=True)
def _outside_needs_are_marked(request):
    """Collection cannot see a fixture that is asked for with `getfixturevalue`."""
    yield
    if needs := OUTSIDE_NEEDS.intersection(request.fixturenames):
        assert request.node.get_closest_marker("slow"), f"mark it as slow: it uses {needs}"


@pytest.fixture(scope="session")
def missing_tool():
    """`missing_tool(reason)` skips the test, or fails it where `.ci/run` has installed all."""
    return pytest.fail if os.environ.get("TIELINE_REQUIRE_TOOLS") else pytest.skip


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases, data and device dumps that lies beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip("there is no ../shared folder beside the checkout")
    return SHARED


@pytest.fixture(scope="session")
def tool(missing_tool):
    """`tool("mbpoll")` is the program's path."""

    def find(name):
        path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])
        return shutil.which(name, path=path) or missing_tool(f"{name} is not installed")

    return find


@pytest.fixture
def patient_connecting(monkeypatch):
    """A short Modbus time-out is for replies only: on a busy machine, connecting can outlast it."""
    from adapters.modbus.wire import Wire  # It loads numpy, which must see the setting above.

    connect = Wire.open
    monkeypatch.setattr(Wire, "open", lambda endpoint, timeout_s: connect(endpoint, 30.0))


@pytest.fixture(autouse=True)
def _logging_as_it_was():
    """Commands that run in the test's process set up logging, on a stream that is then closed."""
    root, hook = logging.getLogger(), sys.excepthook
    handlers, level = root.handlers[:], root.level
    yield
    root.handlers, sys.excepthook = handlers, hook
    root.setLevel(level)


def pytest_collection_finish():
    """Otherwise each full garbage collection walks through every module and every test."""
    gc.freeze()
    gc.set_threshold(20_000)
