import numpy as np
import pytest

from tieline_core.scenarios import Band, Scenarios


def columns(rows):
    return np.array([Scenarios(rows=rows).levels(column)[1:] for column in range(rows - 1)])


def test_l8_has_taguchis_columns():
    signs = ["".join("+" if level > 0 else "-" for level in column) for column in columns(8)]
    assert " ".join(signs) == "++++---- ++--++-- ++----++ +-+-+-+- +-+--+-+ +--++--+ +--+-++-"


@pytest.mark.parametrize("rows", [8, 12, 16, 32])
def test_every_array_is_balanced_and_orthogonal(rows):
    array = columns(rows)
    assert not array.sum(axis=1).any()
    assert (array @ array.T == rows * np.eye(rows - 1)).all()
    assert Scenarios(rows=rows, base_probability=0.3).weights.sum() == pytest.approx(1)


def test_32_rows_are_every_vertex_of_the_price_and_four_sites():
    assert len({tuple(row) for row in columns(32)[:5].T}) == 32


def test_the_seventh_site_shares_the_firsts_column():
    assert [Scenarios().column_of(seat) for seat in range(8)] == [1, 2, 3, 4, 5, 6, 1, 2]


def test_a_band_around_a_negative_price_keeps_its_order():
    band = Band.relative(np.array([-100.0]), up=0.05, down=0.1)
    assert band.at(np.array([0.0, 1.0, -1.0])).ravel().tolist() == [-100, -95, -110]
