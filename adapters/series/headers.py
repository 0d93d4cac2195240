"""What the words of a header say about time, in the languages that downloads come in."""

import re

from adapters.series.table import words
from adapters.series.units import find_unit

_ENDS = re.compile(
    r"\b(end|ends|ending|ende|ended|to|until|till?|thru|bis|fin|fine|tot|eind\w*|slutt?|hasta|he)\b"
    r"|end(time|date|ing|zeit)|(interval|period)end"
)
_STARTS = re.compile(r"start|begin|anfang|début|debut|inicio|inizio|\b(from|von|ab|van|fra|från)\b")
_TIMES = re.compile(r"time|date|datum|zeit|stamp|epoch|unix|millis|period|^(t|ts|dt|x|day|data)$")
_BOOKKEEPING = re.compile(
    r"creat|publi|updat|modif|issue|generated|revis|\brun\b|erstellt|export|download"
)
_HOURS = re.compile(r"hour|\b(hr|he|h|stunde|heure|hora|ora|uur|godzina|hodina|time?)\b")
_PERIODS = re.compile(
    r"period|interval|quarter|viertel|block|slot|\b(sp|tp|isp|ptu|mtu|hh)\b|コード"
)


def marks_end(header: str) -> bool:
    return bool(_ENDS.search(words(header))) and not marks_start(header)


def marks_start(header: str) -> bool:
    return bool(_STARTS.search(words(header)))


def is_bookkeeping(text: str) -> bool:
    """Whether a header or a remark says when the data was made, not what time it is for."""
    return bool(_BOOKKEEPING.search(words(text)))


def counts_hours(header: str) -> bool:
    return bool(_HOURS.search(words(header))) and not re.search("half|quarter", words(header))


def is_titled_as_time(name: str) -> bool:
    if find_unit(name) or re.search("price|preis|load|power|energy|demand|value", words(name)):
        return False  # As in "real-time price".
    return bool(_TIMES.search(words(name))) or marks_start(name) or marks_end(name)


def counts_periods(header: str) -> bool:
    return bool(_PERIODS.search(words(header)))
