from dataclasses import replace

import numpy as np
import pytest
from scipy.special import digamma

from models.kinds.topics.text.estimators import PRIOR_WORDS, Gibbs, infer
from models.kinds.topics.text.learning import TopicLearner
from models.numerics.tables import Tables
from state.ingest.spellings import Spellings, words_of
from tests.support.worlds import (
    START,
    fitted,
    of_keys,
    past_of,
    settings_for,
    shard_after,
    simulated,
)


def example(**changes):
    return settings_for("topics", topics=4, timescales=["1s", "4m"], **changes).model().example()


def top_words(model):
    return {t["topic"]: frozenset(t["words"][:8]) for t in model.describe()["topics"]}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("The GATE, the gate: a #Qubit in 2018!", "the gate #qubit in"),
        ("<p>See https://example.org/a?b=c &amp; more</p>", "see more"),
        ("Straße \uff33\uff34\uff32\uff21\uff33\uff33\uff25 cafe\u0301 café", "strasse café"),
        ("Привет, мир مرحبا", "привет мир مرحبا"),
        ("नमस्ते दुनिया", "नमस्ते दुनिया"),
        ("量子计算 猫 iPhone手机", "量子 子计 计算 猫 iphone 手机"),
        ("ภาษา 🎸🎸", "ภา าษ ษา 🎸"),
        ("x" * 50 + " \x00 1", ""),
    ],
)
def test_words_are_found_in_any_script(text, words):
    assert words_of(text, 64) == words.split()


def test_spellings_are_bounded_and_keep_the_words_in_use():
    spellings = Spellings(Tables())
    for start in range(0, 400_000, 50_000):
        texts = [f"rare{n} usual" for n in range(start, start + 50_000)]
        spellings.code(texts, numbers := np.zeros((len(texts), 4), np.uint32))
    assert "usual" in spellings.words and len(spellings.words) <= 131_072
    assert (numbers[:, :2] > 0).all() and not numbers[:, 2:].any()


def test_variational_inference_is_the_plain_iteration():
    rng = np.random.default_rng(0)
    words, shares = (
        rng.integers(12, size=(5, 9), dtype=np.int32),
        rng.dirichlet(np.ones(10), 3).T.copy(),
    )
    priors, pulls, by_word = rng.uniform(0.1, 2, (5, 3)), rng.normal(size=(5, 3)), np.zeros((10, 3))
    found = infer(words, shares, priors, pulls, by_word)
    for row, prior, pull, ours in zip(words, priors, pulls, found, strict=True):
        odds, known = prior, row[row < 10]
        for _ in range(8):
            parts = shares[known] * odds * np.exp(pull / len(known))
            counts = (parts / parts.sum(axis=1, keepdims=True)).sum(axis=0)
            odds = np.exp(digamma(prior + counts))
        assert ours == pytest.approx(counts, rel=2e-3, abs=1e-4)
    assert by_word.sum(axis=0) == pytest.approx(found.sum(axis=0))


def test_gibbs_draws_from_the_collapsed_posterior():
    """Of one post with two words, whose four assignments can be written out."""
    prior, pull = np.array([0.7, 0.2]), np.array([0.0, 1.0])
    gibbs = Gibbs(np.array([[0, 1]], np.int32), np.ones((2, 2)))
    drawn = np.array([gibbs.sweep(prior[None], pull[None])[0, 0] for _ in range(6_000)])
    together = prior * (prior + 1) * np.exp(pull) * PRIOR_WORDS / (1 + 2 * PRIOR_WORDS) / 2
    odds = np.array([together[1], 2 * prior.prod() * np.exp(pull.mean()) / 4, together[0]])
    assert np.bincount(drawn.astype(int)) / 6_000 == pytest.approx(odds / odds.sum(), abs=0.025)


@pytest.mark.parametrize("estimator", ["gibbs", "variational"])
def test_topics_are_found_and_keep_their_numbers(estimator):
    truth = example(method=estimator)
    fit = fitted(truth.settings, simulated(truth, 1, 12_000))
    assert set(top_words(fit).values()) == set(top_words(truth).values())
    assert fit.branching_ratio == pytest.approx(truth.branching_ratio, abs=0.1)
    for later_s in 20_000, 90 * 86_400:
        inputs = simulated(truth, 1, 12_000, seed=3, start=START + later_s)
        again = fit.fit([past_of(shard_after(truth.settings.model(), inputs)).held.history()])
        assert top_words(again) == top_words(fit)
    assert again.parameters.founding != fit.parameters.founding


def test_a_topic_that_is_new_gets_a_new_number():
    fit = fitted(example().settings, simulated(example(), 1, 12_000))
    p = example().parameters
    spellings = tuple(
        word[::-1] if row < 8 else word for row, word in enumerate(p.lexicon.spellings)
    )
    changed = example().with_parameters(replace(p, lexicon=replace(p.lexicon, spellings=spellings)))
    inputs = simulated(changed, 1, 12_000, start=START + 90 * 86_400)
    before, after = (
        top_words(fit),
        top_words(fit.fit([past_of(shard_after(fit, inputs)).held.history()])),
    )
    assert "daerb" in after.pop("4") and after.items() < before.items()


def test_a_post_gets_its_mix_as_it_arrives():
    shard = shard_after(example(), simulated(example(), 1, 500))
    texts = np.array(["Guitar and drums on TOUR, then soup", "nothing known"], object)
    names = np.array(["newcomer", "member0"], object)
    shard.advance([(0, {"time": np.full(2, START + 600), "key": names, "text": texts})])
    latest = of_keys(shard)["latest"]
    new, known = (shard.keys.slot_of(name) for name in names)
    assert latest.names[new, :2].tolist() == ["1", "0"] and "guitar" in latest.more["words"][new, 0]
    assert latest.values[new, :2] == pytest.approx([0.75, 0.25], abs=0.05)
    assert latest.values[known] == pytest.approx(example().parameters.lexicon.interests[0])


@pytest.mark.parametrize("seed", range(3))
def test_many_topics_without_a_shared_word_are_all_told_apart(seed):
    rng, topics = np.random.default_rng(seed), 10
    about = rng.integers(topics, size=2_000)
    words = 1 + 30 * about[:, None] + rng.integers(30, size=(2_000, 8))
    learning = TopicLearner(
        settings_for("topics", topics=topics), words, rng.integers(20, size=2_000), None
    )
    assert len(set(zip(about, found := learning.mixes.argmax(axis=1), strict=True))) == topics
    assert len(set(found)) == topics
