"""A month of sound plant under each settlement rule, and alone. No site should raise an alarm.

    python -m benchmarks.quiet_month [DAYS] [awarded|metered|alone ...]

Two new sites run in memory with a five-minute control cycle, on SimBench's load and PV of June.
"""

import sys

import numpy as np

from benchmarks.measuring import CASES
from tests.system.healthy import RULES, START, Healthy

QUARTER_HOURS = np.arange(366 * 96)


def profile(file, column):
    """Per unit, at a moment. The year begins at 23:00 UTC, and its weekdays are kept."""
    table = np.genfromtxt(CASES.parent / "data" / file, delimiter=",", names=True, deletechars="")
    values, first = table[column].clip(min=0), (157 * 24 + 1 + 11.75) * 4
    return lambda at: np.interp(first + (at - START).total_seconds() / 900, QUARTER_HOURS, values)


def main(days, rules):
    farm, mill = (profile("simbench-2016-load.csv", column) for column in ("L0-A", "G1-A"))
    pv = profile("simbench-2016-pv.csv", "PV2")

    def weather(at):
        return {
            "farm": {"load": 150 * farm(at), "pv": 480 * pv(at)},
            "mill": {"load": 380 * mill(at)},
        }

    raised = 0
    for rule in rules:
        town = Healthy(rule, weather=weather, cycle_s=300.0, every_minutes=60.0).run(24 * days)
        print(f"{rule}: {len(town.alarms)} alarm(s) in {days} days", flush=True)
        for (site, key), seen in town.alarms.items():
            print(
                f"  {site} {key}, in {len(seen)} cycles from {seen[0][0]:%m-%d %H:%M}: {seen[0][1]}"
            )
        raised += len(town.alarms)
    return bool(raised)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 30, sys.argv[2:] or RULES))
