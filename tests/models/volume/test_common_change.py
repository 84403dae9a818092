import numpy as np
import pytest

from models.durations import DAY, HOUR
from models.volume.basis import Basis
from models.volume.calendar import Calendar
from models.volume.common_change import Departures, common_share
from tests.support.feeds import poisson, zipf

KEYS, AGE_S, RATES = 200, 10 * DAY, 1 / (HOUR * 4.0 ** np.arange(5))


def share_after(factors, feed_change=None):
    """The common share, half a day after each key's rate was multiplied by its factor."""
    rng, before, changed = np.random.default_rng(0), zipf(KEYS, 6_000 / DAY), AGE_S - 12 * HOUR
    feed = poisson(rng, before, changed) + poisson(rng, before * factors, AGE_S, changed)
    decayed = np.exp(-np.outer(RATES, AGE_S - feed.times))
    recent = np.column_stack([np.bincount(feed.keys, each, KEYS) for each in decayed])
    ages_s = np.full(KEYS, AGE_S)
    basis = Basis(HOUR, ages_s, ages_s, np.zeros(KEYS), RATES, recent, recent[:, :0], AGE_S)
    sums = np.sum(Departures.of(basis, basis.candidates(Calendar.flat())), axis=1)
    return common_share(feed_change or np.sum(before * factors) / before.sum(), *sums)


@pytest.mark.parametrize("factor", [0.5, 2.0])
def test_a_change_of_all_keys_by_one_factor_is_common(factor):
    assert share_after(factor) > 0.9


@pytest.mark.parametrize(
    "factors",
    [1.0, np.append(6.0, np.ones(KEYS - 1)), np.resize([3.0, 1.0], KEYS)],
    ids=["no key", "the largest key", "every other key"],
)
def test_a_change_of_only_some_keys_is_not_common(factors):
    assert share_after(factors) < 0.1


def test_keys_that_fade_while_the_feed_goes_on_have_no_common_change():
    assert share_after(0.5, feed_change=1.0) == 0
