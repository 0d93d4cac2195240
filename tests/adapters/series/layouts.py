"""Files in the layouts of many publishers, with made-up numbers, and how each must be read."""

# ruff: noqa: E501

import json
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

BERLIN = {"timezone": "Europe/Berlin"}


class Sample(NamedTuple):
    text: str
    settings: dict
    first: datetime
    minutes: int
    values: list
    unit: str | None


class Step(NamedTuple):
    """An interval: local start and end, its number within the local day, and its value."""

    s: datetime
    e: datetime
    n: int
    v: float

    @property
    def utc(self):
        return self.s.astimezone(UTC)

    @property
    def comma(self):
        return f"{self.v:.2f}".replace(".", ",")


def steps(day, zone, minutes, days=1):
    local = datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(zone))
    at, end = local.astimezone(UTC), (local + timedelta(days=days)).astimezone(UTC)
    found, step = [], timedelta(minutes=minutes)
    while at < end:
        start = at.astimezone(local.tzinfo)
        number = found[-1].n + 1 if found and found[-1].s.date() == start.date() else 1
        value = round((len(found) * 7919 % 2003) * 0.83 - 20.25, 2)
        found.append(Step(start, (at + step).astimezone(local.tzinfo), number, value))
        at += step
    return found


def sample(write, day, zone, minutes, unit, settings, days=1):
    rows = steps(day, zone, minutes, days)
    return Sample(write(rows), settings, rows[0].utc, minutes, [row.v for row in rows], unit)


def lines(head, row, foot="", order=1):
    return lambda rows: "\n".join([head, *map(row, rows[::order]), foot])


def document(build):
    return lambda rows: json.dumps(build(rows))


def _by_day(head, separator):
    def write(rows):
        days = {}
        for row in rows:
            days.setdefault(row.s.date(), []).append(str(row.v))
        return "\n".join([head, *(separator.join([str(day), *v]) for day, v in days.items())])

    return write


def _zones(r):
    return "\n".join(
        f"{r.utc:%Y-%m-%d %H:%M};{r.s:%Y-%m-%d %H:%M};{zone};{value}"
        for zone, value in (("DK1", r.comma), ("DK2", "1,5"))
    )


def _tibber(rows):
    prices = [
        {"total": r.v, "tax": 0.1, "startsAt": r.s.isoformat("T", "milliseconds")} for r in rows
    ]
    info = {"current": prices[3], "today": prices[:24], "tomorrow": prices[24:]}
    return {"data": {"viewer": {"homes": [{"currentSubscription": {"priceInfo": info}}]}}}


def _nord_pool(rows):
    def span(r):
        return {"deliveryStart": f"{r.utc:%FT%TZ}", "deliveryEnd": f"{r.e.astimezone(UTC):%FT%TZ}"}

    return {
        "deliveryDateCET": str(rows[0].s.date()),
        "updatedAt": "2025-01-01T11:55:01.1234567Z",
        "deliveryAreas": ["NO1", "SE3"],
        "multiAreaEntries": [span(r) | {"entryPerArea": {"NO1": r.v, "SE3": 1}} for r in rows],
        "blockPriceAggregates": [span(rows[0]) | {"averagePricePerArea": {"NO1": {"average": 2}}}],
        "currency": "EUR",
    }


EU, UK, NY, TX, LA = (
    "Europe/Berlin",
    "Europe/London",
    "America/New_York",
    "America/Chicago",
    "America/Los_Angeles",
)

# Each entry: the writer, the zone, minutes in a step, the unit, and the settings that it needs.
# All are read on an ordinary day and on both days of a clock change.
THROUGH_CLOCK_CHANGES = {
    "iso-offsets": (lines("time,load_kw", lambda r: f"{r.s.isoformat()},{r.v}"), EU, 15, "kW", {}),
    "no-header": (lines("", lambda r: f"{r.utc:%FT%TZ},{r.v}"), EU, 60, None, {}),
    "row-index": (lines(",time,v", lambda r: f"{r.n - 1},{r.s},{r.v}"), EU, 60, None, {}),
    "newest-first": (lines("Zeit;Last [kW]", lambda r: f"{r.s:%d.%m.%y %H:%M};{r.comma}", order=-1), EU, 15, "kW", BERLIN),
    "weekday-and-month-name": (lines("When\tW", lambda r: f"{r.s:%A, %d %B %Y %H:%M}\t{r.v}"), EU, 60, "W", BERLIN),
    "mail-dates": (lines("date;v", lambda r: f"{r.s:%a, %d %b %Y %H:%M:%S %z};{r.v}"), EU, 60, None, {}),
    "smard-english": (lines("Start date;End date;Grid load [MWh] Original resolutions", lambda r: f"{r.s:%b %-d, %Y %-I:%M %p};{r.e:%b %-d, %Y %-I:%M %p};{r.v:,.2f}"), EU, 15, "MWh", BERLIN),
    "smard-old": (lines("Datum;Anfang;Ende;Preis [€/MWh]", lambda r: f"{r.s:%d.%m.%Y;%H:%M};{r.e:%H:%M};{r.comma}"), EU, 15, "EUR/MWh", BERLIN),
    "netztransparenz": (lines("Datum;von;Zeitzone von;bis;Zeitzone bis;Spotmarktpreis in ct/kWh", lambda r: f"{r.s:%d.%m.%Y;%H:%M;%Z};{r.e:%H:%M;%Z};{r.comma}"), EU, 60, "ct/kWh", {}),
    "entsoe-old": (lines('"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"', lambda r: f'"{r.s:%d.%m.%Y %H:%M} - {r.s + timedelta(hours=1):%d.%m.%Y %H:%M}","{r.v}","EUR"'), EU, 60, "EUR/MWh", {}),
    "nord-pool-portal": (lines("Delivery Start (CET);Delivery End (CET);NO1 Price (EUR)", lambda r: f"{r.s:%d.%m.%Y %T};{r.e:%d.%m.%Y %T};{r.comma}"), EU, 15, "EUR", {}),
    "nord-pool-old": (lines("Elspot Prices in EUR/MWh;;;\nData was last updated 31-12-2020;;;\n;Hours;SYS;SE1", lambda r: f"{r.s:%d-%m-%Y;%H}\u00a0-\u00a0{(r.s.hour + 1) % 24:02};{r.comma};1"), EU, 60, "EUR/MWh", BERLIN | {"column": "sys"}),
    "tight-range": (lines("Period,kW", lambda r: f"{r.s:%F %H:%M}-{r.e:%H:%M},{r.v}"), EU, 60, "kW", BERLIN),
    "iso-interval": (lines("interval,kW", lambda r: f"{r.s.isoformat()}/{r.e.isoformat()},{r.v}"), EU, 60, "kW", {}),
    "end-by-new-clock": (lines("Interval ending,kWh", lambda r: f"{r.e:%F %R},{r.v}"), EU, 15, "kWh", BERLIN),
    "end-by-old-clock": (lines("t,kWh", lambda r: f"{r.s + timedelta(minutes=15):%F %R},{r.v}"), EU, 15, "kWh", BERLIN | {"stamps": "end"}),
    "up-to-24:00": (lines("Date,Time,MW", lambda r: f"{r.s:%F},{r.s.hour + 1}:00,{r.v}"), EU, 60, "MW", BERLIN),
    "up-to-00:00": (lines("Date,Time,MW", lambda r: f"{r.s:%F},{(r.s.hour + 1) % 24}:00,{r.v}"), EU, 60, "MW", BERLIN),
    "labelled-unit-row": (lines("Timestamp,Power,Temp\nlocal time,kW,degC", lambda r: f"{r.s:%F %R} Europe/Berlin,{r.v},3"), EU, 60, "kW", {"column": "power"}),
    "spp": (lines("Interval,GMTIntervalEnd,Real time price", lambda r: f"{r.e:%m/%d/%Y %T},{r.e.astimezone(UTC):%m/%d/%Y %T},{r.v}"), TX, 60, None, {}),
    "row-per-zone": (lines("HourUTC;HourDK;PriceArea;SpotPriceEUR", _zones, order=-1), EU, 60, "EUR", {"where": {"pricearea": "dk1"}}),
    "zone-as-column": (lines("HourUTC;HourDK;PriceArea;SpotPriceEUR", _zones), EU, 60, "EUR", {"column": "DK1"}),
    "titles-units-totals": (lines("Load profile\nMeter;1234567890\nFrom;01.01.2025\nTime zone;Europe/Berlin\n\nTime;Active power\n;kW", lambda r: f"{r.s:%d.%m.%Y %R};{r.comma}", "\nSum;1,5\nExported on 05.11.2025"), EU, 15, "kW", {}),
    "unit-column": (lines("Van datum;Van tijdstip;Tot datum;Tot tijdstip;EAN;Volume;Eenheid", lambda r: f'{r.s:%d-%m-%Y;%T};{r.e:%d-%m-%Y;%T};="541448800000000001";{r.comma};kWh'), EU, 15, "kWh", BERLIN),
    "omie": (lines("MARGINALPDBC;", lambda r: f"{r.s:%Y;%m;%d};{r.n};1.5;{r.v};", "*"), EU, 60, None, BERLIN | {"column": "column 6"}),
    "gme": (lines("Data;Ora;PUN", lambda r: f"{r.s:%Y%m%d};{r.n};{r.comma}"), EU, 60, None, BERLIN),
    "quarter-numbers": (lines("Date,ISP,Price", lambda r: f"{r.s:%d-%b-%y},{r.n},€ {r.v}"), EU, 15, None, BERLIN),
    "hours-from-zero": (lines("date,hour,kW", lambda r: f"{r.s:%F},{r.s.hour},{r.v}"), EU, 60, "kW", BERLIN),
    "date-in-parts": (lines("Year,Month,Day,Hour,Minute,Power (W)", lambda r: f"{r.s:%Y,%-m,%-d,%-H,%-M},{r.v}"), EU, 30, "W", BERLIN),
    "merged-dates": (lines("Date;Time;kW", lambda r: f"{r.s.date() if r.n == 1 else ''};{r.s:%R};{r.v}"), EU, 60, "kW", BERLIN),
    "day-per-row": (_by_day("Date," + ",".join(f"H{n}" for n in range(1, 26)), ","), EU, 60, None, BERLIN),
    "epoch-seconds": (lines("timestamp,value", lambda r: f"{r.s.timestamp():.0f},{r.v}"), EU, 15, None, {}),
    "excel-serials": (lines("Zeit;kW", lambda r: f"{(r.s.replace(tzinfo=UTC).timestamp() / 86400 + 25569):.6f};{r.v}"), EU, 15, "kW", BERLIN),
    "pvgis": (lines("Latitude (decimal degrees):\t45.000\n\ntime,P,T2m", lambda r: f"{r.utc:%Y%m%d:%H%M},{r.v},3.5", "\nP: PV system power (W)"), EU, 60, None, {"timezone": "UTC", "column": "P"}),
    "elexon": (lines("Settlement Date,Settlement Period,System Sell Price", lambda r: f"{r.s:%d/%m/%Y},{r.n},{r.v}"), UK, 30, None, {}),
    "octopus-csv": (lines("Consumption (kWh), Start, End", lambda r: f"{r.v}, {r.s.isoformat()}, {r.e.isoformat()}"), UK, 30, "kWh", {}),
    "pjm": (lines("datetime_beginning_utc,datetime_beginning_ept,pnode_id,pnode_name,total_lmp_da,version_nbr", lambda r: f"{r.utc:%-m/%-d/%Y %-I:%M:%S %p},{r.s:%-m/%-d/%Y %-I:%M:%S %p},1,PJM-RTO,{r.v},1"), NY, 60, None, {}),
    "nyiso": (lines('"Time Stamp","Name","PTID","LBMP ($/MWHr)"', lambda r: f'"{r.s:%m/%d/%Y %R}","N.Y.C.",61761,{r.v}\n"{r.s:%m/%d/%Y %R}","WEST",61752,3.5'), NY, 60, "$/MWh", {"column": "N.Y.C."}),
    "iso-ne": (lines('"C","Hourly LMP"\n"H","Date","Hour Ending","LMP"', lambda r: f'"D","{r.s:%m/%d/%Y}","{r.s.hour + 1:02}{"X" * r.s.fold}",{r.v}', '"T","24 lines"'), NY, 60, None, {"timezone": NY}),
    "ercot": (lines("DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag", lambda r: f"{r.s:%m/%d/%Y},{r.s.hour + 1:02}:00,HB_NORTH, {r.v},{'NY'[r.s.fold]}"), TX, 60, None, {}),
    "ercot-real-time": (lines("DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointName,SettlementPointPrice", lambda r: f"{r.s:%m/%d/%Y},{r.s.hour + 1},{r.s.minute // 15 + 1},HB_NORTH,{r.v}"), TX, 15, None, {}),
    "caiso": (lines("INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,OPR_INTERVAL,LMP_TYPE,POS,MW,GROUP", lambda r: "\n".join(f"{r.utc:%FT%T}-00:00,{r.e.astimezone(UTC):%FT%T}-00:00,{r.s:%F},{r.n},0,{kind},1,{v},1" for kind, v in (("LMP", r.v), ("MCC", 0)))), LA, 60, "MW", {"column": "MW", "where": {"LMP_TYPE": "LMP"}}),
    "green-button": (lines("Name,A Customer\nAccount Number,1234567890\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES", lambda r: f"Electric usage,{r.s:%F,%R},{r.s + timedelta(minutes=14):%R},{r.v},kWh,$0.05,"), LA, 15, "kWh", {"timezone": LA, "column": "usage"}),
    "octopus": (document(lambda rows: {"count": 9, "results": [{"value_exc_vat": 1.0, "value_inc_vat": r.v, "valid_from": f"{r.utc:%FT%TZ}", "valid_to": f"{r.e.astimezone(UTC):%FT%TZ}", "payment_method": None} for r in rows[::-1]]}), UK, 30, None, {"column": "value_inc"}),
    "elexon-json": (document(lambda rows: {"metadata": {"datasets": ["X"]}, "data": [{"createdDateTime": f"{r.utc + timedelta(minutes=44):%FT%TZ}", "settlementDate": f"{r.s:%F}", "settlementPeriod": r.n, "startTime": f"{r.utc:%FT%TZ}", "price": r.v} for r in rows]}), UK, 30, None, {}),
    "tibber": (document(_tibber), EU, 60, None, {"column": "total"}),
    "nord-pool-json": (document(_nord_pool), EU, 60, "EUR", {"column": "NO1"}),
    "elpris": (document(lambda rows: [{"SEK_per_kWh": r.v, "EXR": 11.2, "time_start": r.s.isoformat(), "time_end": r.e.isoformat()} for r in rows]), EU, 60, "SEK/kWh", {}),
    "pairs": (document(lambda rows: {"meta": {"created": 1700000000000}, "series": [[r.s.timestamp() * 1000, r.v] for r in rows]}), EU, 15, None, {}),
    "keyed-by-time": (document(lambda rows: {r.s.isoformat(): r.v for r in rows}), EU, 60, None, {}),
    "named-arrays": (document(lambda rows: {"unix_seconds": [int(r.s.timestamp()) for r in rows], "production_types": [{"name": "Solar", "data": [r.v for r in rows]}, {"name": "Wind", "data": [1] * len(rows)}]}), EU, 15, None, {"column": "solar"}),
    "nested-lists": (document(lambda rows: {"included": [{"type": name, "attributes": {"last-update": "2025-01-01T20:00:00Z", "values": [{"value": r.v * k, "datetime": r.s.isoformat()} for r in rows]}} for name, k in (("PVPC", 2), ("Spot", 1))]}), EU, 60, None, {"column": "spot"}),
    "columns-and-rows": (document(lambda rows: {"columns": ["pv_kw"], "index": [r.s.isoformat() for r in rows], "data": [[r.v] for r in rows]}), EU, 60, "kW", {}),
    "start-and-step": (document(lambda rows: {"start": rows[0].s.isoformat(), "resolution": "PT30M", "unit": "MW", "values": [r.v for r in rows]}), EU, 30, "MW", {}),
    "eia": (document(lambda rows: {"response": {"data": [{"period": f"{r.utc:%FT%H}", "value": str(r.v), "value-units": "megawatthours"} for r in rows]}}), NY, 60, "MWh", {"timezone": "UTC"}),
    "amber": (document(lambda rows: [{"duration": 30, "date": f"{r.s:%F}", "startTime": f"{r.utc:%FT%R}:01Z", "endTime": f"{r.e.astimezone(UTC):%FT%TZ}", "perKwh": r.v} for r in rows]), EU, 30, "/kWh", {}),
    "open-meteo": (document(lambda rows: {"utc_offset_seconds": 0, "timezone": "GMT", "hourly_units": {"time": "iso8601", "shortwave_radiation": "W/m²", "temperature_2m": "°C"}, "hourly": {"time": [f"{r.e.astimezone(UTC):%FT%R}" for r in rows], "shortwave_radiation": [r.v for r in rows], "temperature_2m": [1] * len(rows)}}), EU, 60, "W/m²", {"column": "short"}),
    "json-lines": (lines("", lambda r: json.dumps({"millisUTC": f"{r.s.timestamp() * 1000:.0f}", "price": str(r.v)})), EU, 5, None, {}),
    "plain-xml": (lines("<Prices>", lambda r: f"<P><Data>{r.s:%Y%m%d}</Data><Ora>{r.n}</Ora><PUN>{r.comma}</PUN></P>", "</Prices>"), EU, 60, None, BERLIN),
}  # fmt: skip

DAYS = {
    EU: ("2025-01-14", "2025-03-29", "2025-10-25"),
    NY: ("2025-01-14", "2025-03-08", "2025-11-01"),
}
DAYS |= {UK: DAYS[EU], TX: DAYS[NY], LA: DAYS[NY]}

SAMPLES = {
    f"{name}-{day}": sample(write, day, zone, minutes, unit, settings, days=2)
    for name, (write, zone, minutes, unit, settings) in THROUGH_CLOCK_CHANGES.items()
    for day in DAYS[zone]
}
