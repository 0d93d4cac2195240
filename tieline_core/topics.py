"""MQTT topics. A sender's identity is its topic, which the broker's ACL ties to its login.

PREFIX/up/SITE/KIND      from one site to the coordinator
PREFIX/down/SITE/KIND    from the coordinator to one site
PREFIX/all/KIND          from the coordinator to every site
"""

from collections.abc import Iterable
from dataclasses import dataclass
from urllib.parse import quote, unquote

DEFAULT_PREFIX = "tieline"


def login_of(site: str) -> str:
    """A site's name as a topic level and broker login: `/`, `+`, `#` and the like are escaped."""
    return quote(site, safe="")


@dataclass(frozen=True)
class Topics:
    prefix: str = DEFAULT_PREFIX

    def up(self, site: str, kind: str) -> str:
        return f"{self.prefix}/up/{login_of(site)}/{kind}"

    def down(self, site: str, kind: str) -> str:
        return f"{self.prefix}/down/{login_of(site)}/{kind}"

    def broadcast(self, kind: str) -> str:
        return f"{self.prefix}/all/{kind}"

    def heard_by_site(self, site: str) -> list[str]:
        """A site also hears its own `presence`, which is how it notices a twin."""
        return [self.down(site, "+"), self.broadcast("+"), self.up(site, "presence")]

    def heard_by_coordinator(self, sites: Iterable[str]) -> list[str]:
        """One subscription per site, so that a site that floods can be muted."""
        return [self.up(site, "+") for site in sites]

    def sender(self, topic: str) -> str | None:
        """The site that an `up` topic belongs to."""
        match topic.removeprefix(f"{self.prefix}/").split("/"):
            case ["up", login, _] if login_of(unquote(login)) == login:
                return unquote(login)
        return None

    @staticmethod
    def kind(topic: str) -> str:
        return topic.rpartition("/")[2]
