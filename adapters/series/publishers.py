"""What some publishers leave unsaid in their files, recognised by the headers that they use.

These are defaults for the settings. Anything the file or the user states comes first.
"""

import re
from collections.abc import Iterable
from typing import Literal, NamedTuple

from adapters.series.table import words


class Convention(NamedTuple):
    """`headers` are patterns that must each begin a header, lowered and cut to its letters."""

    name: str = ""
    headers: str = ""
    timezone: str | None = None
    date_order: str | None = None
    step_minutes: float | None = None
    stamps: Literal["start", "end"] | None = None
    unit: str | None = None
    daylight_only: bool = False


_IRRADIANCE = "((shortwave|direct|diffuse)radiation|globaltiltedirradiance)(wm²)?$"
_CONVENTIONS = (
    Convention("AEMO", "settlementdate$ rrp$|regionid$|totaldemand$", "Etc/GMT-10", stamps="end"),
    Convention("EMC Singapore", "period$ usep|wep", "Asia/Singapore", "dmy", 30),
    Convention("Elexon", "settlementdate$ settlementperiod$", "Europe/London", "dmy", 30),
    Convention("New Zealand EMI", "tradingdate$ tradingperiod$", "Pacific/Auckland", "dmy", 30),
    Convention("ERCOT", "deliverydate$ settlementpoint", "America/Chicago", "mdy"),
    Convention("NYISO", "timestamp$ ptid$", "America/New_York", "mdy"),
    Convention("PJM", "datetimebeginning(utc|ept)$", date_order="mdy"),
    Convention("ENTSO-E", "mtu(cet|utc|eet|wet)", date_order="dmy"),
    Convention("Nord Pool", "deliverystart$ entryperarea", unit="/MWh"),
    Convention("Nord Pool", "deliverystartcet$ deliveryendcet$", unit="/MWh"),
    Convention("Energi Data Service", "hourutc$|timeutc$ spotprice|dayaheadprice", unit="/MWh"),
    Convention("Octopus Energy", "validfrom$ value(exc|inc)vat$", unit="p/kWh"),
    Convention("Tibber", "startsat$ total$|energy$", unit="/kWh"),
    Convention("Solcast", "periodend$ pvestimate", unit="kW"),
    Convention("Forecast.Solar", "time$ watts$ watthours", stamps="end", daylight_only=True),
    Convention("Open-Meteo", f"time$ {_IRRADIANCE}", stamps="end"),
)


def convention_of(headers: Iterable[str]) -> Convention:
    names = [words(header).replace(" ", "") for header in headers]
    for convention in _CONVENTIONS:
        patterns = convention.headers.split()
        if all(any(re.match(pattern, name) for name in names) for pattern in patterns):
            return convention
    return Convention()
