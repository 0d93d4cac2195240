import numpy as np
import pytest

from adapters.series.reader import read_series
from tests.adapters.series.layouts import SAMPLES
from tieline_core.sources import Layout


@pytest.mark.parametrize("name", SAMPLES)
def test_a_layout_reads_as_the_intervals_it_was_written_from(name):
    sample = SAMPLES[name]
    series = read_series(sample.text.encode(), Layout(**sample.settings)).series
    starts = sample.first.timestamp() + np.arange(len(sample.values)) * sample.minutes * 60
    assert series.values.tolist() == sample.values
    assert series.starts.tolist() == starts.tolist()
    assert set(series.minutes) == {sample.minutes}
    assert series.unit == sample.unit
