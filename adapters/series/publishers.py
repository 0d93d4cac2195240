"""What some publishers leave unsaid in their files, recognised by the headers that they use.

These are defaults for the settings. Anything the file or the user states comes first.
"""

import re
from collections.abc import Iterable

from adapters.series.table import Convention, words

_IRRADIANCE = "((shortwave|direct|diffuse)radiation|globaltiltedirradiance)(wm²)?$"
_CONVENTIONS = {
    "settlementdate$ rrp$|regionid$|totaldemand$": Convention("AEMO", "Etc/GMT-10", stamps="end"),
    "period$ usep|wep": Convention("EMC Singapore", "Asia/Singapore", "dmy", 30),
    "settlementdate$ settlementperiod$": Convention("Elexon", "Europe/London", "dmy", 30),
    "tradingdate$ tradingperiod$": Convention("New Zealand EMI", "Pacific/Auckland", "dmy", 30),
    "deliverydate$ settlementpoint": Convention("ERCOT", "America/Chicago", "mdy"),
    "timestamp$ ptid$": Convention("NYISO", "America/New_York", "mdy"),
    "datetimebeginning(utc|ept)$": Convention("PJM", date_order="mdy"),
    "mtu(cet|utc|eet|wet)": Convention("ENTSO-E", date_order="dmy"),
    "deliverystart$ entryperarea": Convention("Nord Pool", unit="/MWh"),
    "deliverystartcet$ deliveryendcet$": Convention("Nord Pool", unit="/MWh"),
    "hourutc$|timeutc$ spotprice|dayaheadprice": Convention("Energi Data Service", unit="/MWh"),
    "validfrom$ value(exc|inc)vat$": Convention("Octopus Energy", unit="p/kWh", open_ended=True),
    "startsat$ total$|energy$": Convention("Tibber", unit="/kWh"),
    "periodend$ pvestimate": Convention("Solcast", unit="kW"),
    "time$ watts$ watthours": Convention(
        "Forecast.Solar", stamps="end", daylight_only=True, instant_column="watts"
    ),
    f"time$ {_IRRADIANCE}": Convention("Open-Meteo", stamps="end"),
}
"""Each key has patterns that must each begin a header, lowered and cut to its letters."""


def convention_of(headers: Iterable[str]) -> Convention:
    names = [words(header).replace(" ", "") for header in headers]
    for patterns, convention in _CONVENTIONS.items():
        if all(any(re.match(pattern, name) for name in names) for pattern in patterns.split()):
            return convention
    return Convention()
