"""What the benchmarks share."""

import subprocess
import time
from contextlib import suppress
from pathlib import Path

import psutil

CASES = Path(__file__).resolve().parents[2] / "shared" / "cases"


def resident_mb(process, *, children=False):
    """With `children`, pages that the processes share are counted in each."""
    total = 0
    with suppress(psutil.Error):
        for each in [process, *(process.children(recursive=True) if children else [])]:
            total += each.memory_info().rss
    return total / 1e6


def timed(command, *, watch_memory=False):
    """A whole process: its seconds, its peak MB with its children, and what it printed."""
    began, peak_mb = time.perf_counter(), 0.0
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        while watch_memory and process.poll() is None:
            peak_mb = max(peak_mb, resident_mb(process, children=True))
            time.sleep(0.05)
        output = process.stdout.read()
    if process.returncode:
        raise RuntimeError(f"{command} exited with {process.returncode}")
    return time.perf_counter() - began, peak_mb, output
