"""What a move of the plant says of the meters: that they agree, or which is wrong and how."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from edge_mgo.assets.plant import TIE

Cause = Literal["sign", "scale", "frozen"]

ANSWERS_WITHIN = 0.3
"""Of a move. The rest is allowed for the load, which changes meanwhile."""

_REMEDIES = {
    "sign": "its sign looks reversed; check the direction of its CTs, or set ct_reversed",
    "scale": "its scale looks wrong; check the CT ratio, and the device's scale key",
    "frozen": "its value looks frozen; check the meter and any gateway before it",
}


@dataclass(frozen=True)
class Finding:
    """A meter that misreads. `gain` is what it showed for each kW that it should have."""

    device: str
    cause: Cause
    gain: float

    @classmethod
    def of(cls, device: str, shown_kw: float, true_kw: float, *, frozen: bool) -> "Finding":
        gain = shown_kw / true_kw if true_kw else 0.0
        return cls(device, "frozen" if frozen else "sign" if gain < -0.5 else "scale", gain)

    def confirms(self, other: "Finding | None") -> bool:
        return (
            other is not None
            and (other.device, other.cause) == (self.device, self.cause)
            and abs(other.gain - self.gain) < ANSWERS_WITHIN * max(abs(self.gain), 1.0)
        )

    def words(self) -> str:
        size = f" (it shows {self.gain:.2g} times the power)" if self.cause == "scale" else ""
        return f"disagrees with the other readings{size}: {_REMEDIES[self.cause]}"


@dataclass(frozen=True)
class Flows:
    """One moment's tie flow, and each steered asset's reading and what it was asked for."""

    at_s: float
    tie_kw: float
    middle_kw: float
    """The middle of the range that the tie flow must keep."""
    demand_kw: float
    measured_kw: Mapping[str, float]
    expected_kw: Mapping[str, float]
    ordered_kw: Mapping[str, tuple[float, float]]
    """The least and most of the orders that each may be following."""
    renewables: Mapping[str, bool]
    """Whether each is held down by its cap."""

    @property
    def total_kw(self) -> float:
        return self.tie_kw + sum(self.measured_kw.values())

    def off_kw(self, name: str) -> float:
        return self.measured_kw[name] - self.expected_kw[name]

    def has_assets_of(self, other: "Flows") -> bool:
        return self.measured_kw.keys() == other.measured_kw.keys()

    def weather_kw(self, before: "Flows") -> float:
        """How far renewables have moved, other than down to their caps."""
        return sum(
            abs(self.measured_kw[name] - before.measured_kw[name])
            for name, held in self.renewables.items()
            if not held or self.measured_kw[name] > before.measured_kw[name]
        )

    def moved_kw(self, before: "Flows") -> float:
        """How far the plant has moved, or has been asked to."""
        return max(
            abs(sum(self.measured_kw.values()) - sum(before.measured_kw.values())),
            abs(sum(self.expected_kw.values()) - sum(before.expected_kw.values())),
        )


def judge_move(before: Flows, after: Flows, least_kw: float) -> Finding | Literal["sound"] | None:
    """Whether the tie answered what the plant did between two moments. `None` if it did little."""
    answer_kw = before.tie_kw - after.tie_kw
    shown = {name: kw - before.measured_kw[name] for name, kw in after.measured_kw.items()}
    moved_kw = sum(shown.values())
    if abs(moved_kw) > least_kw and abs(answer_kw - moved_kw) < ANSWERS_WITHIN * abs(moved_kw):
        return "sound"
    for name, shown_kw in shown.items():
        asked_kw = after.expected_kw[name] - before.expected_kw[name]
        unseen_kw = asked_kw - shown_kw
        explains = abs(answer_kw - moved_kw - unseen_kw) < ANSWERS_WITHIN * abs(unseen_kw)
        if explains and min(abs(asked_kw), abs(unseen_kw)) > least_kw:
            return Finding.of(name, shown_kw, asked_kw, frozen=not shown_kw)
    if abs(moved_kw) > least_kw:
        return Finding.of(TIE, answer_kw, moved_kw, frozen=not answer_kw)
    return None
