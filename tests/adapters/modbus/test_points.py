import pytest
from hypothesis import given
from hypothesis import strategies as st

from adapters.modbus.errors import DeviceError
from adapters.modbus.points import Flag, Point, Quantity
from adapters.modbus.polling import group


def image(*words):
    return {(3, address): word & 0xFFFF for address, word in enumerate(words)}


def test_word_order():
    words = image(0x86A0, 0x0001)
    assert Point(address=0, type="int32", words="low-first").decode(words) == 100000
    assert Point(address=0, type="uint32").decode(words) == 0x86A00001


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("int16", [0x8000]),
        ("uint16", [0xFFFF]),
        ("int32", [0x8000, 0]),
        ("uint32", [0xFFFF, 0xFFFF]),
        ("float32", [0x7FC0, 0]),
        ("float32", [0x7F80, 0]),
    ],
)
def test_no_reading_is_never_a_number(kind, words):
    assert Point(address=0, type=kind).decode(image(*words)) is None


def test_all_ones_is_minus_one_in_a_signed_value_and_in_a_factor():
    assert Point(address=0, type="int16", scale_factor=1).decode(image(0xFFFF, 0xFFFF)) == -0.1


@pytest.mark.parametrize("factor", [0x8000, 0x7FFF, 11, -11])
def test_without_a_usable_factor_nothing_is_read_or_written(factor):
    point = Point(address=0, scale_factor=1)
    assert point.decode(image(5000, factor)) is None
    with pytest.raises(DeviceError, match="no scale factor"):
        point.encode(1.0, image(5000, factor))


def test_minus_100_percent_at_factor_minus_2():
    point = Point(address=0, type="int16", scale_factor=1)
    assert point.encode(-100, image(0, -2)) == [-10000 & 0xFFFF]
    with pytest.raises(DeviceError, match="-100 does not fit register 0"):
        point.encode(-100, image(0, -3))


@given(
    kind=st.sampled_from(["int16", "uint16", "int32", "uint32", "int64", "float32"]),
    words=st.sampled_from(["high-first", "low-first"]),
    scale=st.sampled_from([1.0, 0.001, -0.1]),
    factor=st.integers(-3, 3),
    value=st.floats() | st.floats(-1e5, 1e5),
)
def test_a_value_is_either_refused_or_reads_back(kind, words, scale, factor, value):
    point = Point(address=1, type=kind, words=words, scale=scale, scale_factor=0)
    step = abs(scale) * 10.0**factor
    try:
        encoded = point.encode(value, image(factor))
    except DeviceError:
        assert not 0 <= value / (scale * 10.0**factor) < 32767
    else:
        assert point.decode(image(factor, *encoded)) == pytest.approx(
            value, abs=step * 0.501, rel=1e-6
        )


def test_a_sum_with_a_phase_missing_is_no_reading():
    phases = Quantity(address=0, plus=[1, 2], type="int16")
    assert phases.total(image(10, -4, 1)) == 7
    assert phases.total(image(10, 0x8000, 1)) is None


def test_flags():
    assert Flag(address=0, bit=6).state(image(0b1000000)) is True
    assert Flag(address=0, bit=6).state(image(0b0111111)) is False
    assert Flag(address=0, bit=6, true_when=[0]).state(image(0)) is True
    assert Flag(address=0, true_when=[7, 12]).state(image(3)) is False
    assert Flag(address=0).state(image(0xFFFF)) is None


@given(
    st.lists(st.tuples(st.sampled_from([3, 4]), st.integers(0, 300), st.integers(2, 30))),
    st.integers(31, 125),
    st.integers(0, 40),
)
def test_every_value_is_read_in_one_request_with_its_factor(places, max_read, max_gap):
    points = [
        Point(function=function, address=at, type="int32", scale_factor=at + away)
        for function, at, away in places
    ]
    blocks = group(points, max_read, max_gap)
    assert all(len(span) <= max_read for _, span in blocks)
    for point in points:
        assert any(f == point.function and set(point.span) <= set(span) for f, span in blocks)
