"""Keeps the controller from chasing its own setpoints.

The load is known as the tie flow plus every asset's output, and meters do not all lag alike. When
an asset shows a new setpoint before the tie meter does, the load seems to have moved, and a
controller that answered at once would oscillate. So that sum passes a first-order filter.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from edge_mgo.plant import BREAKER, LOAD, TIE
from tieline_core.reading import Reading


@dataclass
class Smoother:
    time_constant_s: float
    _load_kw: float = 0.0
    _terms: frozenset[str] = frozenset()

    def smoothed(self, readings: Mapping[str, Reading], elapsed_s: float) -> Mapping[str, Reading]:
        """The readings, with the tie flow that goes with the filtered load."""
        terms = frozenset(readings) - {LOAD, BREAKER}
        load_kw = sum(readings[name].power_kw or 0.0 for name in terms)
        # A sum of other terms is another quantity, so the filter starts afresh.
        same = terms == self._terms and self.time_constant_s > 0
        kept = math.exp(-elapsed_s / self.time_constant_s) if same else 0.0
        self._terms, self._load_kw = terms, load_kw + kept * (self._load_kw - load_kw)
        if TIE not in readings:
            return readings
        tie_kw = (readings[TIE].power_kw or 0.0) + self._load_kw - load_kw
        return {**readings, TIE: replace(readings[TIE], power_kw=tie_kw)}
