"""Every alarm that the code can raise has a severity, a remedy and a line in the manual."""

import re
from pathlib import Path

import pytest

from tieline_core.alarm_kinds import BOTH, CONTROL_ROOM, SITE

ROOT = Path(__file__).parents[2]
RAISED = re.compile(
    r'found\[f?"(\w+)|f"(\w+):\{\w+\}": |"(\w+)": (?:now\.doubt|self\.|site\.layers\.problem)'
)


@pytest.mark.parametrize(
    ("kinds", "files"),
    [
        (SITE, "edge_mgo/{status,runtime/daemon}"),
        (CONTROL_ROOM, "pso_coordinator/{status,connection_status,openings,runtime/daemon}"),
    ],
)
def test_the_kinds_are_those_that_the_daemon_raises(kinds, files):
    folder, names = files.rstrip("}").split("{")
    paths = [*(folder + name for name in names.split(",")), "adapters/alarms/watch"]
    source = "".join((ROOT / f"{path}.py").read_text() for path in paths)
    assert {"".join(groups) for groups in RAISED.findall(source)} == kinds.keys()


def test_the_manual_has_each_kind_with_its_severity_and_remedy():
    page = (ROOT / "docs/alarms.md").read_text()
    rows = re.findall(r"^\| `(\w+)` \| (.+?) \| (\w+) \| .+? \| (.+) \|$", page, re.MULTILINE)
    assert sorted(rows) == sorted(
        (key, where, *kind)
        for where, kinds in (("Both", BOTH), ("Site", SITE), ("Control room", CONTROL_ROOM))
        for key, kind in kinds.items()
        if where == "Both" or key not in BOTH
    )
