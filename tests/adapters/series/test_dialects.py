import io
import json
from datetime import UTC, datetime, timedelta

import numpy as np
import openpyxl
import pytest

from adapters.series.reader import read_series
from tieline_core.errors import InputError
from tieline_core.sources import Layout


def read(content, **layout):
    return read_series(content.encode() if isinstance(content, str) else content, Layout(**layout))


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def channel(suffix, unit="KWH", minutes=30, nmi="6001234567"):
    return f"200,{nmi},E1B1Q1,1,{suffix},N1,77,{unit},{minutes},"


def day(date, value, count=48, quality="A", updated="20250301000000"):
    return ",".join(["300", date, *[str(value)] * count, quality, "", "", updated, ""])


def nem12(*records):
    return "\n".join(["100,NEM12,202503010000,MDP,RETAILER", *records, "900"])


CHANNELS = nem12(
    channel("E1"),
    day("20250217", 1.125),
    channel("B1", "WH", 5),
    day("20250217", 7, 288),
    channel("Q1", "KVARH"),
    day("20250217", 3),
    channel("E1", minutes=15),
    day("20250218", 0.5, 96),
    "500,O,S01,20250219,",
)


def test_nem12_channels_keep_their_own_units_and_steps():
    bought, sold = (read(CHANNELS, column=name).series for name in ("E1", "export"))
    assert (bought.unit, bought.values.sum(), set(bought.minutes)) == ("kWh", 102, {15, 30})
    assert (sold.unit, sold.values.sum(), set(sold.minutes)) == ("Wh", 2016, {5})
    assert read(CHANNELS, where={"suffix": "B1"}).series.unit == "Wh"
    assert read(CHANNELS, column="Q1").unit == "KVARH"
    with pytest.raises(InputError, match=r"--column.*'E1 import.*'B1 export[^Q]*$"):
        read(CHANNELS)


def test_nem12_keeps_market_time_in_summer():
    series = read(CHANNELS, column="E1", timezone="Australia/Sydney").series
    assert series.starts[0] == at("2025-02-16 14:00")


def test_nem12_with_several_meters_asks_which():
    text = nem12(channel("E1"), day("20250217", 1), channel("E1", nmi="QB7"), day("20250217", 2))
    with pytest.raises(InputError, match='--where "NMI=6001234567"'):
        read(text)
    assert set(read(text, where={"nmi": "QB7"}).series.values) == {2}


def test_nem12_null_data_is_a_gap_and_a_substitute_is_marked():
    events = "400,1,20,A,,", "400,21,24,N,,", "400,25,48,S14,1,"
    parsed = read(nem12(channel("E1"), day("20250217", 0, quality="V"), *events))
    assert (len(parsed.series), len(parsed.estimated)) == (44, 24)
    assert parsed.series.starts[20] == parsed.estimated.starts[0] == at("2025-02-17 02:00")


def test_a_nem12_day_that_is_sent_again_replaces_the_estimate():
    again = day("20250217", 2, updated="20250302000000")
    parsed = read(nem12(channel("E1"), again, day("20250217", 1, quality="E52")))
    assert (parsed.series.values.sum(), len(parsed.estimated)) == (96, 0)


@pytest.mark.parametrize("count", [20, 47, 96])
def test_a_nem12_day_of_the_wrong_length_is_a_fault_of_that_day(count):
    days = [day(f"2025021{n}", 1, count if n == 2 else 48) for n in range(5)]
    series = read(nem12(channel("E1"), *days)).series
    assert len(series) == 4 * 48
    assert [str(fault).split(" in ")[0] for fault in series.faults] == [
        "line 5: 'a day without 48 values'"
    ]


def test_nem12_saved_as_a_workbook():
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for line in CHANNELS.splitlines():
        book.active.append([float(c) if c[:1].isdigit() else c for c in line.split(",")])
    book.save(saved)
    assert read(saved.getvalue(), column="E1").series.values.sum() == 102


def entry(content, own="", *related):
    links = [f'<link rel="self" href="{own}"/>'] * bool(own)
    links += [f'<link rel="related" href="{address}"/>' for address in related]
    return f"<entry>{''.join(links)}<content>{content}</content></entry>"


def reading_type(flow=1, power=0, uom=72):
    codes = {"flowDirection": flow, "powerOfTenMultiplier": power, "uom": uom}
    fields = "".join(f"<e:{name}>{code}</e:{name}>" for name, code in codes.items())
    return f"<e:ReadingType>{fields}</e:ReadingType>"


def block(*values, quality=17):
    readings = (
        f"<e:IntervalReading><e:ReadingQuality><e:quality>{quality}</e:quality></e:ReadingQuality>"
        f"<e:timePeriod><e:duration>900</e:duration><e:start>{1739779200 + 900 * n}</e:start>"
        f"</e:timePeriod><e:value>{value}</e:value></e:IntervalReading>"
        for n, value in enumerate(values)
    )
    return f"<e:IntervalBlock>{''.join(readings)}</e:IntervalBlock>"


def feed(*entries):
    spaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi"'
    return f"<feed {spaces}>{''.join(entries)}</feed>"


LINKED = feed(
    entry(reading_type(19, 3), "Type/10"),
    entry(reading_type(1, -3), "Type/1"),
    entry(reading_type(1, -3, uom=169), "Type/2"),
    entry("<e:MeterReading/>", "Point/1/Reading/1", "Point/1/Reading/1/Block", "Type/1"),
    entry("<e:MeterReading/>", "Point/1/Reading/10", "Type/10"),
    entry("<e:MeterReading/>", "Point/2/Reading/1", "Type/2"),
    entry(block(2, 3, quality=8), "Point/1/Reading/10/Block/1"),
    entry(block(1234, 5678), "Point/1/Reading/1/Block/1"),
    entry(block(9, 9), "Point/2/Reading/1/Block/1"),
)


def test_green_button_follows_links_to_the_direction_and_the_power_of_ten():
    bought, sold = read(LINKED, column="delivered"), read(LINKED, column="export")
    assert (bought.series.values.tolist(), bought.unit) == ([1.234, 5.678], "Wh")
    assert (sold.series.values.tolist(), sold.unit) == ([2000, 3000], "Wh")
    assert (len(bought.estimated), len(sold.estimated)) == (0, 2)
    assert read(LINKED, column="export", unit="kWh").series.values.tolist() == [2, 3]
    assert read(LINKED, column="therm").unit == "therm"
    with pytest.raises(InputError, match=r"--column.*export.*import"):
        read(LINKED, column="value")


def test_green_button_without_links_goes_by_order_only_where_that_is_clear():
    types, blocks = [reading_type(1), reading_type(19, uom=38)], [block(1, 2), block(3, 4)]
    in_turn = feed(*map(entry, [types[0], blocks[0], types[1], blocks[1]]))
    sold = read(in_turn, column="received").series
    assert (sold.values.tolist(), sold.unit) == ([3, 4], "W")
    with pytest.raises(InputError, match="no link to their reading type"):
        read(feed(*map(entry, types + blocks)), column="received")


FLUVIUS = "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);Register;Volume;Eenheid;Status"


def test_fluvius_daily_totals_add_day_and_night():
    rows = [
        f"0{n}-03-2025;00:00:00;0{n + 1}-03-2025;00:00:00;{register};{volume};kWh;Uitgelezen"
        for n in (1, 2)
        for register, volume in (
            ("Afname Dag", "5,500"),
            ("Injectie Dag", "9,000"),
            ("Afname Nacht", "3,250"),
        )
    ]
    text = "\n".join([FLUVIUS, *rows])
    series = read(text, where={"Register": "Afname"}).series
    assert (series.values.tolist(), set(series.minutes)) == ([8.75, 8.75], {1440})
    assert series.starts[0] == at("2025-02-28 23:00")
    assert read(text, where={"Register": "Afname Dag"}).series.values.tolist() == [5.5, 5.5]


def test_fluvius_through_the_repeated_hour_with_empty_and_estimated_volumes():
    quarters = ["01:45", "02:00", "02:15", "02:30", "02:45", "02:00", "02:15", "02:30", "02:45"]
    volumes = ["1,250;kWh;Geschat", ";kWh;Geen verbruik", *["1,000;kWh;Uitgelezen"] * 7]
    rows = (
        f"26-10-2025;{start}:00;26-10-2025;{end}:00;Afname Nacht;{volume}"
        for start, end, volume in zip(quarters, [*quarters[1:], "03:00"], volumes, strict=True)
    )
    parsed = read("\n".join([FLUVIUS, *rows]), column="Afname")
    assert parsed.series.values.tolist() == [1.25, 0, *[1] * 7]
    assert set(np.diff(parsed.series.starts) / 60) == set(parsed.series.minutes) == {15}
    assert len(parsed.estimated) == 1


@pytest.mark.parametrize(
    ("date", "count", "first"),
    [
        ("01/11/2025", 96, "2025-10-31 23:00"),
        ("26/10/2025", 100, "2025-10-25 22:00"),
        ("29/03/2026", 92, "2026-03-28 23:00"),
        ("30/03/2025", 23, "2025-03-29 23:00"),
    ],
)
def test_omie_hours_and_quarter_hours_in_its_three_layouts(date, count, first):
    title = f"OMIE - Mercado de electricidad;Fecha Emisión :01/01/2025 - 13:10;;{date};Precio;;\n\n"
    name, periods = "Precio marginal en el sistema español (EUR/MWh)", range(1, count + 1)
    labels = [f"H{(n + 3) // 4}Q{(n - 1) % 4 + 1}" if count > 25 else str(n) for n in periods]
    across = f";{';'.join(labels)};\n{name};{''.join(f'  {n},50;' for n in periods)}\n;;;;"
    down = "\n".join([f"Fecha;Periodo;{name};", *(f"{date};{n};{n},5;" for n in periods)])
    ymd = ";".join(reversed(date.split("/")))
    plain = "\n".join(["MARGINALPDBC;", *(f"{ymd};{n};1.25;{n}.5;" for n in periods), "*"])
    for text in (title + across, title + down, plain):
        parsed = read(text.encode("cp1252"), column="espa")
        assert parsed.series.values.tolist() == [n + 0.5 for n in periods]
        assert (parsed.series.starts[0], parsed.unit) == (at(first), "EUR/MWh")
        assert set(np.diff(parsed.series.starts)) == {900 if count > 25 else 3600}


def test_sunny_explorer():
    head = (
        "sep=;\nVersion CSV1|Tool SE|Decimalpoint comma\n\n;SN: 21;SN: 21\n;SB 4000TL;SB 4000TL\n"
    )
    head += ";2130269553;2130269553\n;Total yield;Power\n;Counter;Analog\ndd/MM/yyyy HH:mm;kWh;kW\n"
    rows = "".join(f"01/05/2025 10:{5 * n:02}; 7510,{100 * n + 100}; 1,200\n" for n in range(4))
    raw = (head + rows).encode("utf-16-le")
    for column in ("Power", "kW"):
        power = read(raw, column=column, timezone="UTC").series
        assert (set(power.values), power.unit, power.starts[0]) == (
            {1.2},
            "kW",
            at("2025-05-01 10:00"),
        )
    energy = read(raw, column="Total yield", timezone="UTC", cumulative=True).series
    assert (energy.values.tolist(), energy.unit) == ([0.1] * 3, "kWh")


def test_solaredge_meters():
    def meter(kind, value):
        stamps = (f"2025-06-02 10:{minute:02}:00" for minute in (0, 15, 30))
        return {"type": kind, "values": [{"date": each, "value": value} for each in stamps]}

    meters = [meter("Production", 5.0), meter("Consumption", 7.0), meter("SelfConsumption", 1.0)]
    del meters[0]["values"][0]["value"]
    text = json.dumps(
        {"energyDetails": {"timeUnit": "QUARTER_OF_AN_HOUR", "unit": "Wh", "meters": meters}}
    )
    series = read(text, column="Consumption", timezone="UTC").series
    assert (series.values.tolist(), series.unit, set(series.minutes)) == ([7] * 3, "Wh", {15})


NINJA = """# Renewables.ninja Solar PV (Point API) - 52.000, 5.000 - Version: 1.3
# Units: time in UTC, local_time in Europe/Amsterdam, electricity in kW, irradiance in kW/m²
# {"units": {"time": "UTC", "electricity": "kW"}, "params": {"date_from": "2019-06-01"}}
time,local_time,electricity,irradiance
2019-06-01 10:00,2019-06-01 12:00,0.625,0.5
2019-06-01 11:00,2019-06-01 13:00,0.75,0.6
"""


@pytest.mark.parametrize("layout", [{}, {"timezone": "Europe/Amsterdam"}, {"time_column": "local"}])
def test_a_title_gives_each_column_its_zone_and_unit(layout):
    series = read(NINJA, column="electricity", **layout).series
    assert (series.starts[0], series.unit) == (at("2019-06-01 10:00"), "kW")
    assert read(NINJA, column="irradiance", **layout).unit == "kW/m²"


def test_a_title_with_two_zones_and_no_match_for_the_column_settles_nothing():
    with pytest.raises(InputError, match="--timezone"):
        read(NINJA.replace("\ntime,local_time,", "\nstamp,local,"), column="electricity")


def pvwatts(first_hour=0):
    hours = (datetime(2025, 2, 27, tzinfo=UTC) + timedelta(hours=n) for n in range(72))
    rows = (f"{t.month},{t.day},{t.hour + first_hour},{t.day}" for t in hours)
    head = "PVWatts: Hourly PV Performance Data\nDC System Size (kW):,4\n,,,\n"
    return "\n".join([head + "Month,Day,Hour,AC System Output (W)", *rows, "Totals, , ,1344"])


@pytest.mark.parametrize("first_hour", [0, 1])
def test_a_typical_year_gains_a_leap_day(first_hour):
    parsed = read(pvwatts(first_hour), year=2028, timezone="America/Denver")
    assert parsed.series.values[::24].tolist() == [27, 28, 28, 1]
    assert (parsed.series.starts[0], parsed.unit) == (at("2028-02-27 07:00"), "W")
    assert (len(parsed.series), len(parsed.estimated)) == (96, 24)


@pytest.mark.parametrize(
    ("header", "row", "unit"),
    [("", "{n}.5", None), ("Last kW", "{n},5", "kW"), ("Hour,Load (kW)", "{n},{n}.5", "kW")],
)
def test_8760_bare_numbers_keep_standard_time(header, row, unit):
    text = "\n".join([header, *(row.format(n=n) for n in range(8760))])
    series = read(text, year=2025, timezone="Europe/Berlin").series
    assert (series.starts[0], series.unit) == (at("2024-12-31 23:00"), unit)
    assert set(np.diff(series.starts)) == {3600}
    assert series.values.tolist() == [n + 0.5 for n in range(8760)]
    with pytest.raises(InputError, match="--year"):
        read(text, timezone="Europe/Berlin")


def test_a_whole_year_with_its_date_in_parts_is_no_typical_year():
    hours = (datetime(2025, 1, 1, tzinfo=UTC) + timedelta(hours=n) for n in range(8760))
    text = "\n".join(["Month,Day,Year,Hour,kW", *(f"{t:%m,%d,%Y,%H},1.5" for t in hours)])
    assert read(text, timezone="UTC").series.ends[-1] == at("2026-01-01")


def test_bare_numbers_that_are_no_whole_year_need_their_step():
    with pytest.raises(InputError, match=r"has 8759 rows.*--step-minutes"):
        read("1.5\n" * 8759, year=2025, timezone="UTC")
    series = read("1.5\n" * 96, year=2025, timezone="UTC", step_minutes=15).series
    assert series.ends[-1] == at("2025-01-02 00:00")


def test_forecast_solar_watts_are_instants():
    watts = {"06:30:00": 0, "07:00:00": 400, "08:00:00": 1000, "09:00:00": 600, "09:30:00": 0}
    by_time = {f"2025-01-{d} {clock}": w for d in (14, 15) for clock, w in watts.items()}
    result = {"watts": by_time, "watt_hours_period": by_time}
    text = json.dumps({"result": result, "message": {"info": {"timezone": "UTC"}}})
    series = read(text, column="watts").series
    hours = int(at("2025-01-15 06:00")) + 3600 * np.arange(5)
    means, covered = series.means(hours)
    assert (means * covered).tolist() == [100, 700, 800, 150]


@pytest.mark.parametrize("count", [1, 2])
def test_an_octopus_rate_with_no_end_lasts(count):
    rates = [
        {"value_inc_vat": 25.5, "valid_from": "2025-01-01T00:00:00Z", "valid_to": None},
        {
            "value_inc_vat": 24,
            "valid_from": "2024-09-30T23:00:00Z",
            "valid_to": "2025-01-01T00:00:00Z",
        },
    ]
    parsed = read(json.dumps({"next": None, "results": rates[:count]}))
    means, covered = parsed.series.means(np.array([at("2025-01-01"), at("2030-01-01")], dtype=int))
    assert (means[0], covered[0], parsed.unit, len(parsed.series)) == (25.5, 1, "p/kWh", count)
