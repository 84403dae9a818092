from dataclasses import replace
from typing import get_args

import numpy as np
import pytest

from models.kinds.pairs.missing.methods import Method, maximise
from models.kinds.pairs.missing.timeline import Timeline
from tests.support.references import pairs_log_likelihood
from tests.support.worlds import past_of, shard_after, simulated


def attributed(model, mail, method=True, **hidden):
    """`hidden` has the rows of each party."""
    mail = {name: column.copy() for name, column in mail.items()}
    for party, rows in hidden.items():
        mail[party][rows] = ""
    asked = {"missing_parties": method, "top": 30}
    model = replace(model, settings=model.settings.model_copy(update=asked))
    history = past_of(shard_after(model, [mail])).held.history()
    events = history.batch.events
    return model.attribute(events, np.flatnonzero(model.incomplete(events)), history.members)


def test_the_posterior_is_the_ratio_of_whole_likelihoods(model):
    p = model.parameters
    model = model.with_parameters(p := replace(p, weights=p.weights * np.c_[[1, 1, 0, 0, 0, 0]]))
    (mail,) = simulated(model, 1, 300, seed=2)
    (record,) = attributed(model, mail, key=[row := len(mail["time"]) // 2])
    logs = []
    for candidate in record["candidates"]:
        mail["key"][row] = candidate["name"]
        messages = list(zip(mail["time"], mail["key"], mail["peer"], strict=True))
        logs.append(pairs_log_likelihood(p, list(p.members), messages, *mail["time"][[0, -1]]))
    odds = np.exp(logs - np.max(logs))
    ours = [candidate["probability"] for candidate in record["candidates"]]
    assert len(ours) > 10 and ours == pytest.approx(odds / odds.sum(), abs=1e-4)


@pytest.mark.parametrize(("party", "target"), [("key", "sender"), ("peer", "receiver")])
def test_the_posterior_is_calibrated_and_no_method_beats_it(model, party, target):
    (mail,) = simulated(model, 1, 40_000)
    rows, right = np.arange(100, len(mail["time"]), 15), {}
    for method in get_args(Method):
        records = attributed(model, mail, method, **{party: rows})
        assert {record["target"] for record in records} == {target}
        firsts = [record["candidates"][0] for record in records]
        right[method] = np.mean([first["name"] for first in firsts] == mail[party][rows])
        if method == "posterior":
            sure = np.mean([first["probability"] for first in firsts])
            assert right[method] == pytest.approx(sure, abs=0.07)
    assert right["posterior"] >= max(right.values()) - 0.01
    assert min(right["nearest"], right["ssb"], right["mrl"]) > 0.55 > right["modes"] > 0.1


def test_a_record_without_either_party_gets_pairs(model):
    (mail,) = simulated(model, 1, 20_000)
    rows = np.arange(100, len(mail["time"]), 30)
    truths = [*map(set, zip(mail["key"][rows], mail["peer"][rows], strict=True))]

    def right(method):
        firsts = (r["candidates"][0] for r in attributed(model, mail, method, key=rows, peer=rows))
        return np.mean(np.equal([{f["sender"], f["receiver"]} for f in firsts], truths))

    assert right("posterior") >= right("nearest") > 3 * right("modes")


def test_the_search_ends_at_the_best_point_of_each_sphere():
    gradient, spheres = np.array([3.0, 4, -1, 1, -2]), np.array([0, 0, 0, 1, 1])
    found = maximise(lambda x: (float(gradient @ x), gradient), np.ones(5), spheres)
    assert found == pytest.approx([0.6, 0.8, 0, 1, 0], abs=1e-3)


def test_a_timeline_gives_the_plain_sums():
    rng, rates, weights = np.random.default_rng(0), np.array([1.0, 0.1]), np.array([0.3, 0.5])
    groups, times = rng.integers(4, size=200), np.sort(rng.integers(100, size=200)) * 1.0
    timeline, asked, moments = (
        Timeline(groups, times, rates),
        np.arange(50) % 5,
        np.arange(50) * 2.0,
    )
    its, lags = asked[:, None] == groups, moments[:, None] - times
    kernel = np.exp(-np.abs(lags)[..., None] * rates) @ (weights * rates) * its
    assert timeline.excitation(asked, moments, weights) == pytest.approx(
        (kernel * (lags > 0)).sum(1)
    )
    assert (timeline.gaps_s(asked, moments) == np.where(its, np.abs(lags), np.inf).min(1)).all()
    lifts, lifted = timeline.lifts(asked, moments, weights, 200), np.zeros_like(kernel)
    lifted[lifts.asked, lifts.events] = lifts.values
    np.testing.assert_allclose(lifted, kernel * (lags < 0), atol=1e-12)
