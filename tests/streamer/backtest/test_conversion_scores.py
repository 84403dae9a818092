import json

import numpy as np
import pytest

from models.durations import DAY, HOUR
from streamer.backtest import conversions
from streamer.backtest.endings import input_ends
from streamer.backtest.report import report
from streamer.backtest.run import backtest
from streamer.backtest.scoring import prediction_lines
from tests.support.attributed import campaigns
from tests.support.logs import MONDAY

WORLD = campaigns(5, 3_000, repeat=0.1)
TEST_FROM = MONDAY + 2 * DAY


def lines(results, *targets):
    text = b"".join(prediction_lines("m", results.scorings["m"]))
    return [line for line in map(json.loads, text.splitlines()) if line["target"] in targets]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """By which file ends a day and a half before the other."""
    return {
        name: backtest(
            WORLD.config(tmp_path_factory.mktemp(name), *days, refit_every="2d"),
            test_from=TEST_FROM,
            every_s=3 * HOUR,
        )
        for name, days in (("clicks", (3.5, 5)), ("conversions", (5, 3.5)))
    }


@pytest.mark.parametrize("first", ["clicks", "conversions"])
def test_no_outcome_that_is_scored_was_cut_off(runs, first):
    results, click_times = runs[first], WORLD.time[WORLD.click]
    for line in lines(results, "clicks", "conversions"):
        of_clicks = line["target"] == "clicks"
        times, keys = WORLD.time, WORLD.key
        times, keys = (times, keys) if of_clicks else (WORLD.converted_at, keys[WORLD.click])
        inside = (line["as_of"] <= times) & (times < line["as_of"] + 3 * HOUR)
        assert line["actual"] == (inside & ((keys == line["key"]) | (not line["key"]))).sum()
    span_s = results.scores["models"]["m"]["rate"]["feed"]["span_seconds"]
    shown, true = {"pending": [], "rate": []}, {"pending": [], "rate": []}
    for line in lines(results, "pending", "rate"):
        now, target = line["as_of"], line["target"]
        its = (WORLD.key[WORLD.click] == line["key"]) | (not line["key"])
        pending = (click_times < now) & (WORLD.converted_at >= now)
        following = (now <= click_times) & (click_times < now + span_s)
        true[target].append((its & (pending if target == "pending" else following)).sum())
        shown[target].append(line["actual"] * line.get("clicks", 1))
    for target in shown:
        assert shown[target] == pytest.approx(true[target], abs=3)
    clicks = lines(results, "click_probability")
    tested = np.flatnonzero(WORLD.time >= TEST_FROM)[: len(clicks)]
    assert np.mean(np.isin(tested, WORLD.click) != [line["actual"] for line in clicks]) < 0.002
    assert f"The {first} of model m end at" in " ".join(results.scores["notes"])


def test_what_was_left_out_is_counted_and_nothing_learned_from_it_is_shown(runs):
    results = runs["conversions"]
    unscored = (WORLD.time >= TEST_FROM).sum() - len(lines(results, "click_probability"))
    moments = 24 - results.scores["models"]["m"]["pending"]["feed"]["estimates"]
    (note,) = (note for note in results.scores["notes"] if note.startswith("Left out"))
    assert f"{moments} moments of pending" in note and f"{unscored:,} clicks" in note
    assert results.parameters["m"]["as_of"] <= MONDAY + 3.6 * DAY


def test_no_estimate_or_baseline_depends_on_the_future(runs):
    def estimates(results):
        found = lines(results, "pending")
        return {(each["key"], each["as_of"]): each | {"actual": None} for each in found}

    def chances(results):
        return [(c["probability"], c["observed"]) for c in lines(results, "click_probability")]

    assert estimates(runs["conversions"]).items() <= estimates(runs["clicks"]).items()
    fewer, more = chances(runs["conversions"]), chances(runs["clicks"])
    np.testing.assert_allclose(fewer, more[: len(fewer)])


def test_on_a_steady_feed_the_scores_are_near_those_of_the_truth(runs):
    scores = runs["clicks"].scores["models"]["m"]
    for quantity in "pending", "rate":
        assert scores[quantity]["keys"]["coverage"] > 0.75
        for errors in scores[quantity]["feed"]["by_predictor"].values():
            assert abs(errors["relative_bias"]) < 0.15
    clicks = scores["click_probability"]
    tested = np.flatnonzero(WORLD.time >= TEST_FROM)[: clicks["clicks"]]
    best = -np.log(np.abs(1 - np.isin(tested, WORLD.click) - WORLD.chance[tested])).mean()
    losses = {name: its["log_loss"] for name, its in clicks["by_predictor"].items()}
    assert [losses["model"], losses["logistic"]] == pytest.approx([best, best], abs=0.005)
    assert losses["observed"] > best + 0.02


def test_a_sample_of_a_large_log_gives_about_the_same_baselines(runs, monkeypatch):
    whole = runs["clicks"].scorings["m"]
    monkeypatch.setattr(conversions, "_MOST_LINKS", 1_500)
    sampled = conversions.ConversionScoring(whole.settings, whole.recorded, whole.ends)
    ours, theirs = (each.estimates["pending", "feed"] for each in (sampled, whole.conversions))
    assert ours["came"].tolist() == theirs["came"].tolist()
    for name in "pending_kaplan_meier", "rate_chain_ladder":
        assert 0 < abs(ours[name].mean() / theirs[name].mean() - 1) < 0.1


def test_the_report_has_the_tables_and_the_plots(runs):
    page = report(runs["clicks"], "UTC")
    for text in "Kaplan-Meier", "chain ladder", "Conversion rate.", "Calibration of clicks":
        assert text in page
    json.dumps(runs["clicks"].scores, allow_nan=False)


def test_a_feed_that_is_partly_unattributed_is_not_scored_and_the_default_start_suits(tmp_path):
    results = backtest(campaigns(2, 500).config(tmp_path, 1, 2, named=0.7), every_s=3 * HOUR)
    assert not {"pending", "rate", "click_probability"} & results.scores["models"]["m"].keys()
    assert "of its conversions name no click" in " ".join(results.scores["notes"])
    assert results.scores["test_from"] == pytest.approx(MONDAY + 0.8 * DAY, abs=HOUR)


def test_a_rare_input_has_not_ended_just_because_it_is_silent():
    busy, rare, stopped = np.arange(1_001.0), np.arange(0.0, 900, 100), np.arange(800.0)
    assert input_ends([busy, rare, stopped, busy[:0]], np.inf) == [1_000, 1_000, 799, -np.inf]
