"""The example configurations on the logs that they were written for."""

import csv
import gzip
import tomllib
from collections import Counter
from pathlib import Path

import pytest

from tests.support.waiting import wait_for


@pytest.fixture
def example(pipeline, kafka):
    def make(name):
        settings = tomllib.loads((Path(__file__).parents[2] / "examples" / name).read_text())
        made = pipeline(kafka, sources=settings["sources"], models=settings["models"])
        made.configure(
            sources={source: {"topic": kafka.topic(3)} for source in settings["sources"]}
        )
        return made

    return make


def rows_of(path):
    with gzip.open(path, "rt") as file:
        return list(csv.DictReader(file))


def test_meme_cascades_are_counted_exactly_across_a_kill_in_the_middle(data, example):
    made, rows = example("meme_cascades.toml"), rows_of(data / "meme_cascades.csv.gz")
    made.configure(commit_every="10ms")
    made.command("produce", "posts", data / "meme_cascades.csv.gz")
    daemon = made.start()
    daemon.wait_for_metric("streamer_events_total", 1)
    daemon.kill()
    assert (made.prediction("cascades") or {"events_seen": 0})["events_seen"] < len(rows)
    made.catch_up()
    documents = made.predictions("cascades")
    assert made.prediction("cascades")["events_seen"] == len(rows)
    assert {key: d["events_seen"] for key, d in documents.items()} == Counter(
        row["cascade"] for row in rows
    )
    assert all(d["status"] == "ready" and len(d["next"]) == 10 for d in documents.values())
    assert (made.parameters("cascades")["types"], made.parameters("cascades")["rank"]) == (
        4_709,
        16,
    )


def test_loans_are_counted_exactly_across_a_restart_in_the_middle(data, example, tmp_path):
    made, middle = example("loans.toml"), 1_324_000_000
    logs = {
        source: rows_of(data / f"loan_{source}.csv.gz")
        for source in ("applications", "activations")
    }
    for late in False, True:
        for source, rows in logs.items():
            with (tmp_path / "part.csv").open("w") as file:
                writer = csv.DictWriter(file, rows[0])
                writer.writeheader()
                writer.writerows(row for row in rows if (float(row["time"]) >= middle) == late)
            made.command("produce", source, "part.csv")
        made.catch_up()
    found = wait_for(lambda: made.prediction("loans"), "a prediction")
    assert (found["clicks_seen"], found["conversions_seen"]) == tuple(map(len, logs.values()))
    assert found["rate_observed"] < found["rate"] < 0.21 and found["pending"] > 50
    assert made.parameters("loans")["delay_seconds"]["p50"] / 86_400 == pytest.approx(14, abs=1.5)
