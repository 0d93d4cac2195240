"""Finds the unit in a header or a remark, and converts to kW or to a price per MWh."""

import re
from dataclasses import replace
from typing import Literal

import numpy as np

from tieline_core.errors import InputError
from tieline_core.series import Series

Quantity = Literal["power", "limit", "price"]
"""A limit is power too, but no file gives one as energy."""

_KILOS = {"": 1e-3, "k": 1.0, "M": 1e3, "G": 1e6}
_CURRENCIES = (
    "EUR USD GBP CHF SEK NOK DKK PLN CZK HUF RON BGN AUD NZD CAD SGD JPY INR ZAR BRL MXN CNY KRW "
    "IDR PHP TRY UAH"
)
_SPELLINGS = {"€": "EUR", "euro": "EUR", "euros": "EUR", "£": "GBP", "zł": "PLN", "円": "JPY"}
_HUNDREDTHS = "ct cts cent cents eurocent ¢ c p pence øre öre ore rp gr"
_MONEY = "|".join([*f"{_CURRENCIES} {_HUNDREDTHS} kr rs".split(), *_SPELLINGS, r"[a-z]{0,2}\$"])
_PRICE = re.compile(rf"(?<![a-z])({_MONEY})\.? ?(?:/|per|pro|par| )? ?([kmg]?)wh(?:rs?)?(?![a-z])")
_POWER = re.compile(r"(?<![a-z/])(?<!per )([kmg]?)w(h?)(?![a-z])( ?/ ?(?:m2|m²|m\^2|h\b))?")
_BRACKETED = re.compile(rf"[(\[] ?{_POWER.pattern} ?[)\]]")
_RATING = re.compile(rf"\d ?{_POWER.pattern}")
_PER_ENERGY = re.compile(r"(?:/|per) ?([km])wh")
_CURRENCY = re.compile(rf"\b({_CURRENCIES.replace(' ', '|')})\b|([€£$])")
_SPELT_OUT = {"kilo": "k", "mega": "m", "giga": "g", None: ""}


def find_unit(text: str) -> str | None:
    """`Preis in €/MWh` gives `EUR/MWh`, and `load_kw` gives `kW`. A bare currency counts too."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|_", " ", text)
    plain = re.sub(
        r"(kilo|mega|giga)?watts?([- ]?hours?)?",
        lambda found: f"{_SPELT_OUT[found[1]]}w{'h' if found[2] else ''}",
        re.sub(r"\b([kmg]) (wh?)\b", r"\1\2", spaced.casefold()),
    )
    plain = re.sub(r"\b([kmg]?w)[-·⋅*. ]h(?:r|rs|ours?)?\b", r"\1h", plain)
    if price := _PRICE.search(plain):
        money = price[1] if price[1] in _HUNDREDTHS.split() else price[1].upper()
        return f"{_SPELLINGS.get(price[1], money)}/{_prefix(price[2])}Wh"
    currency = _CURRENCY.search(spaced.upper())
    money = _SPELLINGS.get(currency[0], currency[0]) if currency else ""
    if per := _PER_ENERGY.search(plain):
        return f"{money}/{_prefix(per[1])}Wh"
    # A unit alone in brackets is the surest, and one after a number is likely a plant's rating.
    found = _BRACKETED.findall(plain) or _POWER.findall(_RATING.sub("", plain))
    if len({hours for _, hours, _ in found}) > 1:
        return None  # It names both power and energy.
    for prefix, hours, divisor in (found or _POWER.findall(plain))[-1:]:
        if divisor.endswith("h"):
            return f"{_prefix(prefix)}W"
        return f"{_prefix(prefix)}W{hours}{'/m²' if divisor else ''}"
    return money or None


def is_energy(unit: str | None) -> bool:
    return bool(re.fullmatch("[kMG]?Wh", unit or ""))


def converted(series: Series, quantity: Quantity) -> Series:
    """In kW, or per MWh. With no unit the values are taken to be so already, as the key says."""
    factor = _price_factor(series) if quantity == "price" else _power_factor(series)
    values = series.values * factor
    if is_energy(series.unit):
        values = values * 60 / series.minutes
    return replace(series, values=values, unit="per MWh" if quantity == "price" else "kW")


def _prefix(letter: str) -> str:
    return letter if letter == "k" else letter.upper()


def _power_factor(series: Series) -> float:
    if found := re.fullmatch("([kMG]?)Wh?", series.unit or "kW"):
        return _KILOS[found[1]]
    raise InputError(
        f"is in {series.unit}, which is not power or energy; choose another column, "
        'or set unit = "kW" and a scale that makes it so'
    )


def _price_factor(series: Series) -> float:
    if found := re.fullmatch("(.*)/([kMG]?)Wh", series.unit or ""):
        return 1e3 / _KILOS[found[2]] / (100 if found[1] in _HUNDREDTHS.split() else 1)
    advice = 'set unit, such as "EUR/MWh", "EUR/kWh" or "ct/kWh"'
    if series.unit:
        raise InputError(f"is in {series.unit}, which is not a price per energy; {advice}")
    if 0 < np.abs(series.values).max(initial=0) < 5:
        raise InputError(f"gives no unit, and its prices look too small to be per MWh; {advice}")
    return 1.0
