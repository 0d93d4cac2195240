"""What enrolment reads and changes in the coordinator's config."""

from pathlib import Path
from typing import Any

from pydantic import ConfigDict, Field

from adapters.host.config_edit import ConfigEdit
from adapters.mqtt.settings import BrokerSettings
from adapters.tomlfile import Model, validate
from tieline_core.errors import InputError
from tieline_core.settings import Name, Table
from tieline_core.timegrid import Calendar

PRICES = "buy_per_mwh", "sell_per_mwh"


class _Known(Table):
    """The rest of the file may be unfinished while the broker is being set up."""

    model_config = ConfigDict(extra="ignore")
    sites: list[Name] = Field(default_factory=list)
    tie_limits_kw: dict[str, Any] = Field(default_factory=dict)
    broker: dict[str, Any] = Field(default_factory=dict)
    horizon: dict[str, Any] = Field(default_factory=dict)
    market: dict[str, Any] = Field(default_factory=dict)


class Roster(ConfigEdit):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        validate(self.values, _Known, path)

    @property
    def sites(self) -> list[str]:
        return list(self.values.get("sites", ()))

    @property
    def broker(self) -> dict[str, Any]:
        return dict(self.values.get("broker", {}))

    def tie_limit_kw(self, site: str) -> float | None:
        limit_kw = self.values.get("tie_limits_kw", {}).get(site)
        return limit_kw if isinstance(limit_kw, int | float) else None

    def add(self, site: str, tie_limit_kw: float | None) -> None:
        """At the end, since a site's place fixes its column of the scenarios."""
        if site not in self.sites:
            self.append("sites", site)
        if tie_limit_kw is not None:
            self.update("tie_limits_kw", {site: tie_limit_kw})

    def drop(self, site: str) -> None:
        """If the shares that remain no longer add up to 1, `check` says so."""
        self.remove("sites", site)
        for table in ("tie_limits_kw", "shares"):
            self.discard(table, site)

    def topic_prefix(self) -> str:
        keys = {key: value for key, value in self.broker.items() if key == "topic_prefix"}
        return self._table("broker", keys, BrokerSettings).topic_prefix

    def horizon_for_sites(self) -> dict[str, Any]:
        calendar = self._table("horizon", self.values.get("horizon", {}), Calendar)
        return calendar.model_dump(exclude_none=True)

    def market_for_sites(self) -> dict[str, Any]:
        """The currency, and prices that need no file or feed: the grid's, or else the fallback."""
        market = self.values.get("market", {})
        table = {"currency": market["currency"]} if "currency" in market else {}
        prices = {
            key: next(filter(_is_fixed, (market.get(key), market.get(f"fallback_{key}"))), None)
            for key in PRICES
        }
        return table if None in prices.values() else table | prices

    def _table(self, name: str, keys: dict[str, Any], model: type[Model]) -> Model:
        try:
            return validate(keys, model, self.path)
        except InputError as error:
            raise InputError(error.cause, self.path, f"{name}.{error.field}".rstrip(".")) from None


def _is_fixed(price: Any) -> bool:
    return isinstance(price, int | float | list) or (isinstance(price, dict) and "periods" in price)
