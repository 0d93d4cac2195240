"""Rejects readings that cannot be true. No I/O."""

from dataclasses import replace

from adapters.modbus.errors import DeviceError
from tieline_core.reading import Reading, Role


def plausible(reading: Reading, role: Role | None, configured_kw: float | None) -> Reading:
    """The reading, with a charge just outside 0 to 100 % brought within it. Raises `DeviceError`.

    The device's own rating judges its power where it states one, since the configured rating may
    be mistyped.
    """
    own_kw = max(reading.rated_kw or 0.0, reading.rated_charge_kw or 0.0)
    rated_kw = own_kw or configured_kw
    # A tie or a load can truly run far over its rating, and that must be seen.
    times = 10 if role in ("tie", "load", "breaker", None) else 2
    if rated_kw and abs(reading.power_kw or 0) > times * rated_kw:
        whose = "the rating that it reports," if own_kw else "its rating of"
        raise DeviceError(
            f"reads {reading.power_kw:g} kW, far beyond {whose} {rated_kw:g} kW; "
            "check the device's scale key, and the profile's scale and word order"
            + ("" if own_kw else ", and the rating in the config")
        )
    if reading.soc is None or 0 <= reading.soc <= 1:
        return reading
    if not -0.02 <= reading.soc <= 1.02:
        raise DeviceError(f"reads a charge of {100 * reading.soc:g} %; check the profile's scale")
    return replace(reading, soc=min(max(reading.soc, 0.0), 1.0))
