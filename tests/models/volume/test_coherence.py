import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from models.volume.coherence import FeedForecast, KeyTotals, Reconciled, reconciled

STEADY = FeedForecast(1_000.0, 0.0, 0.0, 1_000.0)
amounts = st.one_of(st.just(0.0), st.floats(1e-3, 1e9))


def totals_of(**sums):
    return KeyTotals(*(np.full((1, 1), sums.get(name, 0.0)) for name in KeyTotals._fields))


@given(
    st.builds(FeedForecast, amounts, amounts, st.floats(0, 1), amounts),
    st.fixed_dictionaries(dict.fromkeys(KeyTotals._fields, amounts)),
    amounts,
    amounts,
)
def test_the_scaled_keys_and_the_new_ones_add_up_to_the_feed(whole, sums, keys, sooner_new):
    shorter = Reconciled(keys + sooner_new, sooner_new)
    feed, new_keys, scales = reconciled(whole, totals_of(**sums), 0, 0, shorter)
    keys += sum(scale * sums[name] for name, scale in scales._asdict().items())
    assert feed >= shorter.feed and new_keys >= sooner_new and min(scales) >= 0
    assert keys + new_keys == pytest.approx(feed, rel=1e-6, abs=1e-6)


def test_keys_give_way_as_far_as_they_are_in_doubt():
    totals = totals_of(sure=500.0, unsteady=1_000.0)
    feed, _, scales = reconciled(STEADY, totals, 0, 0, Reconciled())
    assert (feed, scales.sure, scales.unsteady) == pytest.approx((1_000, 1, 0.5), rel=0.01)


@pytest.mark.parametrize(("why", "keys"), [("stopped", 600.0), ("begun", 1_400.0)])
def test_the_feed_gives_way_to_a_large_key_that_it_has_yet_to_notice(why, keys):
    totals = totals_of(sure=keys, **{why: 400.0})
    assert reconciled(STEADY, totals, 0, 0, Reconciled()).feed == keys
