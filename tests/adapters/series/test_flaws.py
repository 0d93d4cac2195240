"""A fault in one part of a file, a wrong code page, and files that are large."""

import json
from datetime import UTC, date, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adapters.series import SeriesLoader, documents, reader
from adapters.series.packed import Packed
from adapters.series.reader import read_series
from adapters.series.text import Text
from tieline_core.errors import InputError
from tieline_core.sources import Layout, SeriesSource
from tieline_core.timegrid import Calendar, TimeGrid

START = datetime(2025, 2, 10, tzinfo=UTC)
FLAWED_DAY, SOUND_DAY = (TimeGrid.of_day(date(2025, 2, day), "UTC", 60) for day in (14, 20))


def load(path, grid, **settings):
    source = SeriesSource(file=path, timezone="UTC", **settings)
    return SeriesLoader(Calendar(timezone="UTC")).values(source, grid, "power")


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("14/02/2025 25:61,5", "line 102: '14/02/2025 25:61' in 'time' is not a date or time"),
        ("30/02/2025 {hour}:00,5", "line 102: '30/02/2025 04:00' is not a date"),
        ("02/14/2025 {hour}:00,5", "line 102: .* is not a date in the order of the others"),
        ("14/02/2025 {hour}:00,#VALUE!", "line 102: '#VALUE!' in 'kW' is not a number"),
        ("14/02/2025 {hour}:00,5,5", "line 102: 'more cells than the header'"),
        ('14/02/2025 {hour}:00,"5,5"', "line 102: '5,5' .* decimal mark"),
        ("14/02/2025 04:00,{hour}", "line 102: '4' and the value in line 103 are both for"),
    ],
)
def test_four_bad_rows_refuse_only_their_own_day(tmp_path, caplog, row, words):
    rows = [f"{START + timedelta(hours=n):%d/%m/%Y %H:%M},5.5" for n in range(480)]
    rows[100:104] = (row.format(hour=f"{hour:02}") for hour in range(4, 8))
    path = tmp_path / "load.csv"
    path.write_text("\n".join(["time,kW", *rows]))
    assert set(load(path, SOUND_DAY)) == {5.5}
    with pytest.raises(InputError, match=f"load.csv: has a gap from 2025-02-14 04:00.*{words}"):
        load(path, FLAWED_DAY)
    caplog.clear()
    assert set(load(path, FLAWED_DAY, gaps="hold")) == {5.5}
    assert "load.csv: line 102" in caplog.text


def test_a_stray_quote_does_not_swallow_the_rest():
    rows = [f"{START + timedelta(hours=n)},5" for n in range(48)]
    rows[7] = rows[7].replace(",", ',"')
    assert len(read_series("\n".join(["time,kW", *rows]).encode(), Layout()).series) == 48


def test_a_file_of_mostly_bad_rows_is_refused_whole():
    rows = [f"{START + timedelta(hours=n)},{'x' if n % 3 == 2 else 5}" for n in range(48)]
    with pytest.raises(InputError, match="line 4: 'x'"):
        read_series("\n".join(["time,kW", *rows]).encode(), Layout())


@pytest.mark.parametrize("stamp", ["2025/02/10 0{}:00", "2025年2月10日 0{}:00"])
@pytest.mark.parametrize("layout", [{}, {"column": "使用量"}])
def test_shift_jis_asks_for_the_encoding_in_readable_words(stamp, layout):
    rows = (f"{stamp.format(hour)},{hour}.5,2.{hour}" for hour in range(4))
    raw = "\n".join(["日時,使用量(kWh),発電量(kWh)", *rows]).encode("shift_jis")
    with pytest.raises(InputError, match=r'--encoding.*"shift_jis"') as refusal:
        read_series(raw, Layout(timezone="Asia/Tokyo", **layout))
    assert str(refusal.value).replace("使用量", "").isascii()
    settings = Layout(timezone="Asia/Tokyo", column="使用量", encoding="shift_jis")
    assert read_series(raw, settings).series.values.tolist() == [0.5, 1.5, 2.5, 3.5]


def test_running_out_of_memory_is_a_plain_error(monkeypatch, tmp_path):
    monkeypatch.setattr(reader, "read_tables", lambda *_: bytearray(1 << 60))
    (path := tmp_path / "load.csv").write_text("time,kW")
    with pytest.raises(InputError, match=r"load\.csv: is too large for the free memory"):
        reader.read_file(path, Layout())


def test_a_packed_list_reads_like_a_list():
    items = [str(n) for n in range(300)]
    packed = Packed(items[:5])
    packed.extend(items[5:-1])
    packed.append(items[-1])
    assert list(packed) == items
    assert (packed[-1], packed[128], packed[3:290:7]) == (items[-1], items[128], items[3:290:7])
    with pytest.raises(IndexError):
        packed[400]


def unpacked(node):
    if documents.is_list(node):
        return list(map(unpacked, node))
    return {key: unpacked(v) for key, v in node.items()} if isinstance(node, dict) else node


SCALARS = st.none() | st.integers() | st.floats(allow_nan=False) | st.text('ab"]}, ')


@settings(max_examples=40)
@given(
    st.recursive(SCALARS, lambda inner: st.lists(inner) | st.dictionaries(st.text("ab"), inner)),
    st.sampled_from([None, 1]),
)
def test_long_json_is_decoded_as_the_standard_decoder_does(part, indent):
    document = {"long": [part, "x" * 5000, {"inner": part, "pad": "y" * 5000}], "after": part}
    text = Text(json.dumps(document, indent=indent).encode(), None)
    assert unpacked(documents.json_document(text)) == document


STAMPS = [(START + timedelta(hours=n)).isoformat() for n in range(300)]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"result": {"kW": dict(zip(STAMPS, range(300), strict=True))}}),
        json.dumps({stamp: {"kW": n} for n, stamp in enumerate(STAMPS)}),
        json.dumps({"time": STAMPS, "kW": list(range(300))}),
        json.dumps([[stamp, n] for n, stamp in enumerate(STAMPS)]),
        "<a>" + "".join(f'<p time="{stamp}">{n}</p>' for n, stamp in enumerate(STAMPS)) + "</a>",
    ],
    ids=range(5),
)
def test_long_documents(text):
    assert read_series(text.encode(), Layout()).series.values.tolist() == list(range(300))
