"""Whether a file that a config names holds power or energy, and its values in kW or per MWh.

Over an hour, kW and kWh are the same number. At any other step, the file or the config must say
which it is. A config that has always been read as kW still is, with a warning, unless its header
suggests that this was wrong.
"""

import logging
import re
from dataclasses import replace

import numpy as np

from adapters.series.intervals import usual_seconds
from adapters.series.reader import ParsedFile
from adapters.series.table import setting, words
from adapters.series.units import Quantity, converted, is_energy
from adapters.series.zones import HOUR
from tieline_core.errors import InputError
from tieline_core.series import Series
from tieline_core.sources import SeriesSource, address_shown

log = logging.getLogger(__name__)

COUNTER_ADVICE = f"is a counter, but gives no unit of energy; {setting('unit', 'kWh', 'Wh')}"

_POWER = re.compile(r"\bpower\b|leistung|vermogen|puissance|potencia|potenza|\beffekt")
_ENERGY = re.compile(r"energ|consum|conso\b|usage|verbr|volume|yield|ertrag|arbeit")


def in_market_units(parsed: ParsedFile, source: SeriesSource, quantity: Quantity) -> Series:
    """Raises `InputError` that names the setting wherever the values can mean two things."""
    may_count = parsed.unit is not None or quantity == "power"
    if source.cumulative is None and may_count and parsed.looks_cumulative:
        raise InputError(
            f"{parsed.column!r} keeps rising, as a meter's counter does; "
            f"{setting('cumulative')} to true or false"
        )
    unit, scale = parsed.unit, source.scale
    if quantity == "power":
        unit = _power_or_energy(parsed, source)
    if parsed.unit_is_indirect and quantity == "price" and "/" not in str(unit):
        unit = None  # The label names what is priced.
    elif parsed.unit_is_indirect and _scale_converts(parsed, scale):
        doubt = f"scale = {scale:g} is taken to turn its {unit} into kW"
        log.warning(
            "%s: %s; to multiply the kW instead, %s", _place(source), doubt, setting("unit")
        )
        unit = "kW"
    return converted(
        replace(parsed.series, values=parsed.series.values * scale, unit=unit), quantity
    )


def _power_or_energy(parsed: ParsedFile, source: SeriesSource) -> str:
    step = usual_seconds(parsed.series)
    if source.cumulative and not is_energy(parsed.unit):
        if step != HOUR:
            raise InputError(f"{parsed.column!r} {COUNTER_ADVICE}")
        return f"{parsed.unit or 'kW'}h"
    name = words(parsed.column)
    names_energy = _ENERGY.search(name)
    if parsed.unit or step == HOUR or (_POWER.search(name) and not names_energy):
        return parsed.unit or "kW"
    doubt = f"{parsed.column!r} gives no unit, and its step is {step / 60:g} minutes"
    advice = setting("unit", "kW", "kWh")
    if abs(source.scale) == 1 and names_energy:
        raise InputError(f"{doubt}, so it may be power or energy; {advice}")
    log.warning(
        "%s: %s; it is taken as kW, as its key says; to be sure, %s", _place(source), doubt, advice
    )
    return "kW"


def _place(source: SeriesSource) -> str:
    return address_shown(source.url) if source.url else str(source.file)


def _scale_converts(parsed: ParsedFile, scale: float) -> bool:
    """Whether the config turns the file's unit into kW by hand, which must not happen twice."""
    one = Series.of([0], usual_seconds(parsed.series) / 60, [1.0], parsed.unit)
    return bool(np.isclose(converted(one, "power").values[0], abs(scale))) and abs(scale) != 1
