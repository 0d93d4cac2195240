"""`tieline plan` against the plain Algorithm 1, and against the number of sites.

python -m benchmarks.speed
"""

import statistics
import sys
from pathlib import Path

from benchmarks.measuring import CASES, timed

REPEATS = 5
PLAN = [sys.executable, "-m", "tieline_lab", "plan"]


def main():
    paper = CASES / "paper.toml"
    commands = {
        "baseline": [sys.executable, Path(__file__).with_name("baseline.py"), paper],
        "ecos": [*PLAN, paper],
        "piqp": [*PLAN, paper, "--solver", "piqp"],
    }
    runs = [{name: timed(command) for name, command in commands.items()} for _ in range(REPEATS)]
    for name in commands:
        seconds = statistics.median(run[name][0] for run in runs)
        ratios = sorted(run["baseline"][0] / run[name][0] for run in runs)
        print(
            f"{name:9} {seconds:5.2f} s   {statistics.median(ratios):.1f}x "
            f"({ratios[0]:.1f} to {ratios[-1]:.1f})   {runs[0][name][2].splitlines()[0]}"
        )
    for name in ("paper", "twenty-sites", "hundred-sites"):
        seconds, peak_mb, output = timed([*PLAN, CASES / f"{name}.toml"], watch_memory=True)
        print(f"{seconds:5.1f} s {peak_mb:5.0f} MB   {output.splitlines()[0]}")


if __name__ == "__main__":
    main()
