"""A community in memory with one more member, which sends whatever the protocol can express."""

import random
from collections import Counter
from datetime import timedelta

import numpy as np

from tests import small
from tests.system.memory import Town
from tieline_core.balancing import Curve
from tieline_core.market import LARGEST_KW
from tieline_core.messages import (
    Ack,
    Award,
    Bid,
    Decline,
    Invite,
    Join,
    MeterReading,
    Presence,
    Quote,
    Readings,
    StatementAck,
)
from tieline_lab.inmemory.network import CONTROL_ROOM, Envelope

ROGUE = "rogue"
BIDDING = "nothing", "one cell", "steady", "erratic", "now and then", "perverse", "swelling"
ANSWERS = "accept", "refuse", "withdraw", "none"
EXTREMES = 0.0, 5e-324, 1e-320, 1.0, 50.0, 1e4, LARGEST_KW


class Rogue:
    """Its conduct in a market is given. What else it says is drawn from `seed`."""

    def __init__(
        self,
        seed=0,
        tie_kw=LARGEST_KW,
        bidding="nothing",
        answer="accept",
        delay_s=0,
        quits_in=None,
        heartbeat=None,
    ):
        self.luck, self.numbers = random.Random(seed), np.random.default_rng(seed)
        self.tie_kw, self.bidding, self.answer = tie_kw, bidding, answer
        self.delay_s, self.quits_in, self.heartbeat = delay_s, quits_in, heartbeat
        self._steady = self.numbers.uniform(-1, 1, (33, 600))

    def answers(self, message, at):
        match message:
            case Award() if self.answer != "none":
                refusals = {"accept": [None], "refuse": ["no"], "withdraw": [None, "no"]}
                return [message.reply(Ack, at, refusal=each) for each in refusals[self.answer]]
            case Invite() if not isinstance(message, Award):
                turn = self.luck.random() < 0.5
                return [message.reply(Join, at, tie_limit_kw=self.tie_kw, wants_turn=turn)]
            case Quote() if message.round == self.quits_in:
                return [message.reply(Decline, at, reason="no")]
            case Quote():
                standing = self.luck.choice([None, None, "kept", "better", "worse", "open"])
                trade_kw = self.tie_kw * self._part_of_tie(message)
                return [message.reply(Bid, at, trade_kw=trade_kw, standing=standing)]
        return []

    def anything(self, at, markets, runs, readings=False):
        """Any message at all, mostly about a market and a run that exist."""
        pick, coin = self.luck.choice, lambda: self.luck.random() < 0.5
        markets, runs = [*markets, f"{self.luck.random():.9f}"], [*runs, 0, 2**53 - 1]
        prices = sorted({self._number() for _ in range(6)} | {pick([1e308, -1e308, 70.0])})
        trades_kw = sorted((self._number() for _ in prices), reverse=True)
        heartbeat = {
            "instance": pick("aaaaab"),
            "holds": {market: pick(runs) for market in markets},
            "refused": [market for market in markets if coin()],
            "level": pick([None, -1.0, 1.0]),
            "tie_kw": pick([None, self._number()]),
            "step_kwh": pick([None, self._number()]),
            "reclears": coin(),
            "wants_clearing": coin(),
            "curve": Curve(prices_per_mwh=np.array(prices), trade_kw=np.array(trades_kw)),
            "allowance": pick([None, *runs]),
        }
        kinds = [
            *[(Presence, heartbeat)] * 3,
            (Ack, {"refusal": pick([None, "no"])}),
            (Join, {"tie_limit_kw": abs(self._number()), "wants_turn": coin()}),
            (Bid, {"trade_kw": np.full((pick([1, 9]), pick([1, 4, 8])), self._number())}),
            (StatementAck, {"revision": pick([0, 1, 2])}),
        ]
        if readings:
            start = small.START + timedelta(minutes=5 * self.luck.randrange(-12, 60))
            quality = pick(["measured", "interpolated", "estimated"])
            fields = {"minutes": pick([5, 7, 60]), "energy_kwh": self._number(), "quality": quality}
            kinds += [(Readings, {"readings": [MeterReading(start=start, **fields)]})] * 2
        kind, fields = pick(kinds)
        header = {"market": pick(markets), "run": pick(runs), "round": pick([0, 1, 2, 9])}
        sent = at + timedelta(hours=pick([0, 0, 0, -9000, 9000]))
        return kind.at(sent, **header, expires=at + timedelta(days=999), **fields)

    def _number(self):
        return self.luck.choice(EXTREMES) * self.luck.choice([-1, 1])

    def _part_of_tie(self, quote):
        prices = quote.offer.prices_per_mwh
        steady = self._steady[: len(prices), : prices.shape[1]]
        wild = self.numbers.uniform(-1, 1, prices.shape)
        return {
            "nothing": 0 * steady,
            "one cell": np.sign(steady) * (np.abs(steady) == np.abs(steady).max()),
            "steady": steady,
            "erratic": wild,
            "now and then": steady if quote.round % 5 else wild,
            "perverse": np.tanh(prices / 10 - 7),
            "swelling": steady * min(quote.round / 100, 1),
        }[self.bidding]


class RogueTown(Town):
    """The rogue has no plant. It is last on the roster."""

    def __init__(self, rogue, document=None, **settings):
        document = document or small.document()
        roster = [*(site["name"] for site in document["microgrids"]), ROGUE]
        self.rogue, self._on_its_way, self._asked = rogue, [], set()
        super().__init__(document=document, sites=roster, **settings)

    def say(self, *messages):
        for message in messages:
            self.network.send(Envelope(ROGUE, CONTROL_ROOM, message))
        self.deliver()

    def turn(self):
        if (fields := self.rogue.heartbeat) is not None:
            self.say(Presence.at(self.now.wall, market="", instance="a", holds={}, **fields))
        due = [message for at_s, message in self._on_its_way if at_s <= self.now.monotonic_s]
        self._on_its_way = self._on_its_way[len(due) :]
        self.say(*due)
        super().turn()

    def bills(self):
        found = self.coordinator_store.statements(self.market, self.market)
        return {site: statement for site, statement in found if site != ROGUE}

    def meter_the_rogue(self):
        grid = self.case.terms.grid
        steps = map(grid.start_of, range(grid.steps))
        readings = [MeterReading(start=start, minutes=60, energy_kwh=0.0) for start in steps]
        self.say(Readings.at(self.now.wall, market=self.market, readings=readings))

    def _deliver_to_site(self, name, message):
        if name != ROGUE:
            return super()._deliver_to_site(name, message)
        for answer in self.rogue.answers(message, self.now.wall):
            if not (self.rogue.delay_s and isinstance(answer, Bid)):
                self.network.send(Envelope(ROGUE, CONTROL_ROOM, answer))
            elif (question := (answer.run, answer.round)) not in self._asked:
                self._asked.add(question)
                self._on_its_way.append((self.now.monotonic_s + self.rogue.delay_s, answer))
        return None


def counting(database):
    """Counts the database's reads and writes from now on."""
    counts = Counter()

    def counted(name, call):
        return lambda *arguments: counts.update([name]) or call(*arguments)

    database.query = counted("reads", database.query)
    database.write = counted("writes", database.write)
    return counts
