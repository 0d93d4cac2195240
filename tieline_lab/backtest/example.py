"""The example that ships with the package: five weeks of made-up hourly series."""

import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from tieline_core.arrays import Vector

_START = datetime(2025, 3, 9, 22, tzinfo=UTC)
"""A Monday's midnight, by summer time."""
_HOURS = 35 * 24


def write_example(folder: Path) -> Path:
    """Returns the backtest file."""
    rng, (day, hour) = np.random.default_rng(0), np.divmod(np.arange(_HOURS), 24)

    def drift(memory_hours: float) -> Vector:
        kept = np.exp(-1 / memory_hours)
        return np.array(lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=_HOURS)))

    def peak(at: float, width: float) -> Vector:
        return np.array(np.exp(-(((hour - at) / width) ** 2)))

    sun = np.sin((hour - 6) / 14 * np.pi).clip(0) * (0.65 + 0.17 * drift(18)).clip(0.1, 0.9)
    wind = (0.4 + 0.2 * drift(40)).clip(0, 1)
    working = (day % 7 < 5) & (hour >= 6) & (hour < 18)
    columns = {
        "homes": (0.35 + 0.3 * peak(7, 2) + 0.6 * peak(19, 3)) * (1 + 0.07 * drift(4)),
        "farm": (0.4 + 0.6 * peak(6, 1.5) + 0.6 * peak(17, 1.5)) * (1 + 0.05 * drift(4)),
        "shifts": (0.35 + 0.6 * working) * (1 + 0.05 * drift(6)),
        "sun": sun,
        "wind": wind,
        "spot": 95 + 35 * peak(8, 2) + 60 * peak(19, 2) - 80 * sun - 40 * wind + 6 * drift(8),
    }
    lines = [",".join(["time", *columns])]
    for index, row in enumerate(zip(*columns.values(), strict=True)):
        stamp = (_START + timedelta(hours=index)).isoformat()
        lines.append(",".join([stamp, *(f"{value:.4f}" for value in row)]))
    (folder / "example.csv").write_text("\n".join(lines) + "\n")
    return Path(shutil.copy(Path(__file__).with_name("example.toml"), folder))
