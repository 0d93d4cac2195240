import json
import signal
import subprocess
import sys

import psutil
import pytest

from tests import small
from tests.brokers import free_port
from tieline_lab.cli import main

pytestmark = pytest.mark.slow

DEMO = [sys.executable, "-m", "tieline_lab", "demo"]


def test_a_day_over_mosquitto_has_the_central_cost_and_breaks_no_limit(broker, tmp_path, capsys):
    case = small.written(small.document(), tmp_path)
    options = ["--json", "--broker", f"127.0.0.1:{broker.port}"]
    result = json.loads(subprocess.check_output([*DEMO, case, *options]))
    assert main(["plan", str(case), "--method", "central", "--json"]) == 0
    central_cost = json.loads(capsys.readouterr().out)["total_cost"]
    assert result["plan"]["converged"]
    assert result["plan"]["total_cost"] == pytest.approx(central_cost, rel=2e-3)
    assert result["operation"]["limit_violations"] == 0


def test_ctrl_c_leaves_no_process_behind(tmp_path):
    document = small.document("mill", "school")
    document["microgrids"][0]["name"] = "Mühle / #1 [+]"
    command = [*DEMO, small.written(document, tmp_path)]
    with psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as demo:
        next(line for line in demo.stdout if "round   1" in line)
        family = demo.children(recursive=True)
        demo.send_signal(signal.SIGINT)
        assert (demo.wait(60), demo.stderr.read()) == (130, "")
    assert len(family) >= 4
    assert psutil.wait_procs(family, timeout=30)[1] == []


def test_a_broker_that_is_not_there_exits_1():
    done = subprocess.run(
        [*DEMO, "--broker", f"127.0.0.1:{free_port()}"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.startswith("tieline: cannot reach the broker")) == (
        1,
        True,
    )
