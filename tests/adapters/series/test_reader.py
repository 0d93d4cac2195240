import gzip
import io
import json
import zipfile
from datetime import UTC, datetime, time, timedelta

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adapters.series.reader import read_series
from adapters.series.units import find_unit
from tests.adapters.series.layouts import SAMPLES
from tieline_core.errors import InputError
from tieline_core.series import SeriesMissing
from tieline_core.sources import Layout

GERMAN = "Zeit (UTC);Größe [€/MWh]\r\n14.01.2025 00:00;1.234,5\r\n14.01.2025 01:00;-2,5\r\n"
A44 = """<Publication_MarketDocument xmlns="urn:x">
<TimeSeries><curveType>{curve}</curveType><Period>
<timeInterval><start>2025-01-14T00:00Z</start><end>2025-01-14T04:00Z</end></timeInterval>
<resolution>PT60M</resolution>
<Point><position>1</position><price.amount>1.125</price.amount></Point>
<Point><position>3</position><price.amount>7</price.amount></Point>
</Period></TimeSeries></Publication_MarketDocument>"""


def read(content, **layout):
    raw = content.encode() if isinstance(content, str) else content
    return read_series(raw, Layout(**layout)).series


def hourly(*cells, header="time;value"):
    return "\n".join([header, *(f"2025-01-14T{at:02}:00Z;{c}" for at, c in enumerate(cells))])


def at_minutes(*minutes):
    start = datetime(2025, 1, 14, tzinfo=UTC)
    return "t,v\n" + "\n".join(f"{start + timedelta(minutes=m)},{m}" for m in minutes)


def workbook(**sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


def zipped(**members):
    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(f"{name}.csv", text)
    return saved.getvalue()


@pytest.mark.parametrize(
    "raw",
    [
        *map(GERMAN.encode, ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
        ("sep=;\r" + GERMAN.replace("\n", "")).encode(),
        gzip.compress(GERMAN.encode()),
        zipped(prices=GERMAN),
    ],
    ids=range(8),
)
def test_encodings_and_archives(raw):
    series = read(raw, column="größe")
    assert (series.values.tolist(), series.unit) == ([1234.5, -2.5], "EUR/MWh")


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234", "2,5"], [1.234, 2.5]),
        (["1,234", "2.5"], [1234, 2.5]),
        (["0.125", "1.234"], [0.125, 1.234]),
        (["987", "995", "1.004"], [987, 995, 1004]),
        (["1\u00a0234,5", "\u22122"], [1234.5, -2]),
        (["1'234.5", "(3.5)", "4.5-", "1e3", "-$2", "+.5"], [1234.5, -3.5, -4.5, 1000, -2, 0.5]),
        (["n/e", "1", "2", "-"], [1, 2]),
    ],
)
def test_numbers(cells, values):
    assert read(hourly(*cells)).values.tolist() == values


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("price_eur_per_mwh", "EUR/MWh"),
        ("Price (p/kWh)", "p/kWh"),
        ("Pris öre/kWh", "öre/kWh"),
        ("priceEurPerKWh", "EUR/kWh"),
        ("Leistung in KW", "kW"),
        ("powerKw", "kW"),
        ("Load (k W)", "kW"),
        ("watt_hours_period", "Wh"),
        ("PV 10 kWp (Wh)", "Wh"),
        ("Volume (MWh/h)", "MW"),
        ("Import (kW·h)", "kWh"),
        ("Verbrauch in kW-h", "kWh"),
        ("Energy kW h", "kWh"),
        ("Load kW high", "kW"),
        ("Energie (kWh) max kW 250", "kWh"),
        ("PV (10 kW) Wh", "Wh"),
        ("kWh_import_site_50kW", "kWh"),
        ("Meter 1 kW", "kW"),
        ("Leistung kW (aus kWh)", None),
        ("West wind", None),
    ],
)
def test_units_in_headers(header, unit):
    assert find_unit(header) == unit


def test_a_resolution_may_change_but_a_missing_row_is_a_gap():
    assert read(at_minutes(0, 60, 120, 135, 150)).minutes.tolist() == [60, 60, 15, 15, 15]
    assert read(at_minutes(0, 15, 30, 90, 150)).minutes.tolist() == [15, 15, 60, 60, 60]
    assert set(read(at_minutes(0, 15, 45, 75, 90, 105)).minutes) == {15}


def test_a_logger_may_be_seconds_late_or_keep_no_rhythm():
    assert read(at_minutes(0.05, 15.1, 29.95)).minutes.tolist() == [15, 15, 15]
    assert read(at_minutes(0, 7, 18, 41), gaps="hold").minutes[:3].tolist() == [7, 11, 23]


def test_days_that_follow_each_other_settle_the_date_order():
    for second, month in (("03/03/2025", 3), ("02/04/2025", 2)):
        text = f"t (UTC),v\n02/03/2025 23:00,1\n{second} 00:00,2\n{second} 01:00,2"
        assert datetime.fromtimestamp(read(text).starts[0], UTC).month == month


def test_the_timezone_setting_refines_a_loose_header_but_not_utc():
    def hour(header, zone):
        text = f"{header},v\n2025-07-01 12:00,1\n2025-07-01 13:00,2"
        return read(text, timezone=zone).starts[0] % 86400 // 3600

    assert hour("time (CET)", "Europe/Helsinki") == 10
    assert hour("time (CET)", "Etc/GMT-1") == 11
    assert hour("time (EST)", "America/New_York") == 16
    assert hour("time (UTC)", "Europe/London") == 12


def test_repeats_are_filled_only_where_the_document_says_so():
    assert read(A44.format(curve="A03")).values.tolist() == [1.125, 1.125, 7, 7]
    assert read(A44.format(curve="A01")).values.tolist() == [1.125, 7]


def test_a_solar_forecast_from_sunrise_to_sunset_keeps_its_energy():
    clocks = ["07:41:10", "08:00:00", "09:00:00", "10:00:00", "11:00:00", "11:20:30"]
    times = [f"2025-01-{day} {clock}" for day in (14, 15) for clock in clocks]
    energy = dict(zip(times, [0, 20, 300, 500, 300, 10] * 2, strict=True))
    result = {"watts": energy, "watt_hours_period": energy, "watt_hours_day": {"2025-01-14": 1130}}
    text = json.dumps({"result": result, "message": {"info": {"timezone": "Europe/Berlin"}}})
    series = read(text, column="watt_hours_period")
    assert (series.starts[1:] == series.ends[:-1]).all()
    assert (series.values.sum(), series.unit) == (2260, "Wh")
    assert series.starts[3] == datetime(2025, 1, 14, 8, tzinfo=UTC).timestamp()


def test_a_workbook_with_titles_typed_cells_and_a_sheet_per_month():
    def month(day):
        clocks = [time(22), time(23), timedelta(days=1)]
        rows = [[None, datetime.fromisoformat(day), at, 1.234] for at in clocks]
        return [["Site load"], [], [None, "Date", "Time", "Load"], [None, None, None, "MW"], *rows]

    raw = workbook(Notes=[["About"]], Jan=month("2025-01-31"), Feb=month("2025-02-01"))
    series = read(raw, timezone="UTC")
    assert (series.values.tolist(), series.unit) == ([1.234] * 6, "MW")
    assert series.starts[0] == datetime(2025, 1, 31, 21, tzinfo=UTC).timestamp()
    assert len(read(raw, timezone="UTC", sheet="feb")) == 3


def test_days_across_or_in_the_title():
    across = "Hour;14.01.2025;15.01.2025\n00:00-01:00;1;3\n01:00-02:00;2;4"
    assert read(across, timezone="UTC").values.tolist() == [1, 2, 3, 4]
    titled = read("Prices for 14 January 2025\nHour,Price\n1 am,5\n2 am,6", timezone="UTC")
    assert titled.starts[0] == datetime(2025, 1, 14, 1, tzinfo=UTC).timestamp()
    numbered = read("Prices for 14 January 2025\nHour ending,Price\n2,5\n3,6", timezone="UTC")
    assert numbered.starts.tolist() == titled.starts.tolist()


UTC_ZONE, BERLIN = {"timezone": "UTC"}, {"timezone": "Europe/Berlin"}
REFUSALS = [
    ("t,v\n2025-01-14 00:00,1\n2025-01-14 01:00,2", {}, "--timezone"),
    ("Exported 09:30 UTC\nt,v\n2025-01-14 00:00,1\n2025-01-14 01:00,2", {}, "--timezone"),
    ("t,v\n01/02/2025 00:00,1\n01/02/2025 01:00,2", UTC_ZONE, "line 2.*--date-order"),
    ("t,v\n13/02/2025 00:00,1\n02/14/2025 01:00,2", UTC_ZONE, "not a date in the order"),
    ("t,v\n2025-03-30 01:00,1\n2025-03-30 02:00,2", BERLIN, "line 3 .* clocks skipped"),
    ("t,v\n2025-10-26 02:00,1\n2025-10-26 02:00,2\n2025-10-26 03:00,2", UTC_ZONE, "both give"),
    ("date,period,v\n2025-01-14,1,5\n2025-01-14,2,6", UTC_ZONE, "--step-minutes"),
    ("date,hour,v\n2025-01-14,8,5\n2025-01-14,9,6", UTC_ZONE, "--stamps"),
    (SAMPLES["row-per-zone-2025-01-14"].text, {}, "'DK1', 'DK2'.*--where"),
    (hourly("1.234", "2.345"), {}, "--decimal"),
    (hourly("1.5", "2,5"), {}, "line 3.*decimal"),
    (hourly(1, "oops", 3), {}, "line 3: 'oops'"),
    (hourly(1, "1e999", 3), {}, "line 3"),
    (hourly(1), {}, "one row"),
    (hourly("1 kW", "2 MW"), {}, "mixes the units"),
    (hourly("1;2", "3;4", header="t;a;b"), {}, "--column.*'a', 'b'"),
    (hourly(1, 2), {"column": "x"}, "no column of numbers matches 'x'"),
    (hourly(1, 2, 3).replace("T01", "T61"), {}, "line 3.*not a date or time"),
    (hourly("1,5", "2,5").replace(";", ","), {}, "line 2 has more cells"),
    (at_minutes(0, 7, 18, 41), {}, "no rhythm"),
    (zipped(a=hourly(1, 2), b=GERMAN), {}, "--sheet"),
    (zipped(a="0" * 2_000_000), {"max_mb": 1}, "larger than 1 MB"),
    (gzip.compress(b"0" * 2_000_000), {"max_mb": 1}, "larger than 1 MB"),
    (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, "save it as .xlsx"),
    ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', {}, "entities"),
    ("[" * 100_000, {}, "nested too deeply"),
]


@pytest.mark.parametrize(("content", "layout", "message"), REFUSALS, ids=range(len(REFUSALS)))
def test_what_cannot_be_read_for_sure_is_refused(content, layout, message):
    with pytest.raises(InputError, match=message):
        read(content, **layout)


@pytest.mark.parametrize(
    "content",
    [
        "",
        "time,price\n",
        hourly("-", "-"),
        '{"data": []}',
        '{"data": [{"time": "2025-',
        "<html>Down for maintenance</html>",
        "<Acknowledgement_MarketDocument/>",
    ],
)
def test_a_file_with_no_data_yet_is_missing(content):
    with pytest.raises(SeriesMissing):
        read(content)


@settings(max_examples=150)
@given(st.sampled_from(sorted(SAMPLES)), st.data())
def test_a_damaged_file_is_refused_or_gives_sound_intervals(name, data):
    text = SAMPLES[name].text
    text = text if text.startswith(("{", "[", "<")) else text[:900]
    at = data.draw(st.integers(0, min(len(text), 900)))
    noise = data.draw(st.text('0129,;.:-/"\n []{}x', max_size=3))
    try:
        series = read(text[:at] + noise + text[at + 2 :], **SAMPLES[name].settings)
    except InputError:
        return
    assert (series.ends > series.starts).all()
    assert (series.starts[1:] >= series.ends[:-1]).all()
