import json
from contextlib import suppress
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import small
from tieline_core.messages import MAX_BYTES, Award, Bid, RefusedError, decode
from tieline_core.topics import Topics

NOW = small.START
BID = json.loads(Bid.at(NOW, market="m", run=1, round=2, trade_kw=np.ones((2, 3))).encode())


def award():
    terms = small.case().terms
    matrices = {"trade_kw": np.ones(terms.shape), "prices_per_mwh": terms.midpoint}
    return Award.at(NOW, market=terms.grid.label, run=5, terms=terms, column=2, **matrices)


def test_an_award_survives_the_wire():
    assert decode("award", award().encode(), NOW).encode() == award().encode()


def test_a_field_from_a_later_release_is_ignored():
    assert decode("bid", json.dumps(BID | {"novelty": 1}).encode(), NOW).round == 2


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"version": 2}, "version 2"),
        ({"trade_kw": [[float("nan")]]}, "finite"),
        ({"trade_kw": [[1, 2], [3]]}, "rows differ"),
        ({"trade_kw": [["1"]]}, "valid number"),
        ({"trade_kw": 7}, "trade_kw"),
        ({"round": -1}, "round"),
        ({"expires": (NOW - timedelta(days=1)).isoformat()}, "expired"),
        ({"sent": "0001-01-01T00:00:00+14:00"}, "malformed"),
        ({"padding": "x" * MAX_BYTES}, "larger than"),
    ],
)
def test_a_faulty_bid_is_refused_with_its_reason(change, reason):
    with pytest.raises(RefusedError, match=reason):
        decode("bid", json.dumps(BID | change).encode(), NOW)


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5), st.lists
)
AWARD = json.loads(award().encode())


@given(st.sampled_from([*AWARD, *AWARD["terms"]]), JSON)
def test_any_damage_to_an_award_is_refused_or_harmless(key, value):
    damaged = AWARD | ({key: value} if key in AWARD else {"terms": AWARD["terms"] | {key: value}})
    with suppress(RefusedError):
        message = decode("award", json.dumps(damaged).encode(), NOW)
        assert message.trade_kw.shape == message.terms.floor.shape


@given(st.text(min_size=1))
def test_any_name_stays_one_topic_level(name):
    topic = Topics().up(name, "bid")
    assert (topic.count("/"), Topics().sender(topic)) == (3, name)
    assert not set("+#") & set(topic)
