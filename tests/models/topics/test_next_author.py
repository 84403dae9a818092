"""The next author against the simple rules, on posts that the model could not have made."""

import numpy as np
import pytest

from models.core.contract import Outcome
from streamer.evaluation.events import EventScorer
from streamer.evaluation.type_rules import rule_placings
from tests.support.worlds import START, fitted, settings_for, shard_after

AUTHORS, LEARNED, SCORED = 30, 1_500, 200
EVENTS = {"source": "notes", "author": "by", "topic": "tag"}


def taking_turns(rng):
    """Each author is mostly answered by one other."""
    answers, authors = np.roll(np.arange(AUTHORS), 1), [0]
    for _ in range(LEARNED + SCORED - 1):
        authors.append(answers[authors[-1]] if rng.random() < 0.7 else rng.integers(AUTHORS))
    return np.array(authors)


def drifting(rng):
    """Each author's activity wanders, and all have posted early on."""
    levels = np.exp(rng.normal(0, 0.06, (LEARNED + SCORED - AUTHORS, AUTHORS)).cumsum(axis=0))
    return np.append(np.arange(AUTHORS), [rng.choice(AUTHORS, p=p / p.sum()) for p in levels])


@pytest.mark.parametrize("feed", [taking_turns, drifting])
def test_the_next_author_is_ahead_of_frequency_and_level_with_the_chain(feed):
    rng = np.random.default_rng(0)
    authors, count = feed(rng), LEARNED + SCORED
    posts = {"time": START + rng.exponential(60, count).cumsum()}
    posts["key"] = authors.astype(str).astype(object)
    posts["type"] = rng.integers(20, size=count).astype(str).astype(object)
    past = [{name: column[:LEARNED] for name, column in posts.items()}]
    spans = {"timescales": ["1m", "5h"], "window": "7d", "key_ttl": "7d"}
    shard = shard_after(fitted(settings_for("topics", events=EVENTS, **spans), past), past)
    scorer = EventScorer(shard, thorough=True)
    shard.keyed.on_batch = lambda batch: scorer.score(batch, ~batch.arrival)
    for row in range(LEARNED, count):
        shard.advance([(0, {name: column[[row]] for name, column in posts.items()})])

    loss = -np.log(scorer.placings["next_author"]["probability"]).mean()
    outcome, rows = Outcome(authors + 1, np.ones(count, np.int64)), np.arange(count)
    rules = rule_placings(outcome, rows[LEARNED:], rows < LEARNED)  # Frozen, as the model is.
    assert loss < -np.log(rules["most_frequent"][0]).mean() - 0.2
    assert loss < -np.log(rules["markov"][0]).mean() + 0.03
