from datetime import timedelta

import pytest
import tomlkit

from pso_coordinator.cli import main
from tests.pso_coordinator.room import LONG_DAY, Room


@pytest.mark.parametrize("odd_kwh", [0, 52_000])
def test_one_low_reading_of_a_counter_adds_no_energy(tmp_path, odd_kwh):
    room = Room(folder=tmp_path / "room.state").live_through()
    (config := tmp_path / "room.toml").write_text(tomlkit.dumps(room.document))
    grid = room.terms(LONG_DAY).grid
    counts = [52_400 + 959 * hour / 25 for hour in range(26)]
    counts[22] = odd_kwh
    rows = (f"{grid.start + timedelta(hours=n)},{count:.2f}" for n, count in enumerate(counts))
    (export := tmp_path / "meter.csv").write_text("\n".join(["time,kWh", *rows]))

    code = main(["import-readings", str(config), "mill", str(export), "--cumulative", "--overrule"])

    metered = room.store.metered("mill", grid)
    room.store.close()
    assert code == 0
    assert metered.energy_kwh.sum() == pytest.approx(959)
    assert metered.energy_kwh[21:23] == pytest.approx([38.36, 38.36])
    assert metered.interpolated_steps == (21, 22)
