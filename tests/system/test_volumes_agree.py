"""Volumes agree with each other, in Redis and from `streamer get`, for every kind."""

import json

import numpy as np
import pytest

from streamer.config.pipeline import model_settings
from tests.support.feeds import MODELS, poisson, with_offspring
from tests.support.logs import write_csv

HORIZONS = ["30m", "1h", "24h", "7d"]


def random_feed(rng):
    """Bursty keys of any size, which begin and end at any time, and a large new one."""
    end_s = rng.uniform(0.2, 2) * 86_400
    feed = poisson(rng, [200 / 600], end_s, end_s - 600, first_key=100)
    for key in range(20):
        start_s, stop_s = np.sort(rng.uniform(-end_s, 2 * end_s, 2)).clip(0, end_s)
        feed += poisson(rng, [rng.lognormal(-7.5, 1)], stop_s, start_s, first_key=key)
    return with_offspring(rng, feed, lambda events: np.full(len(events.times), 0.4), 30.0)


def estimates(volumes):
    return [[volumes[h][name] for name in ("mean", "low", "median", "high")] for h in HORIZONS]


def test_volumes_grow_with_the_horizon_and_keys_add_up_to_the_feed(pipeline, tmp_path):
    sources, models = {}, {}
    for seed, (kind, mapping) in enumerate(MODELS.items()):
        models[kind] = mapping | {"kind": kind, "horizons": HORIZONS}
        columns = random_feed(np.random.default_rng(seed)).columns(kind)
        for wanted, its in zip(model_settings(models[kind]).inputs, columns, strict=True):
            source = f"{kind}_{wanted.name}"
            sources[source] = {"file": str(write_csv(tmp_path / source, its)), "time": "time"}
            models[kind][wanted.name] = mapping[wanted.name] | {"source": source}
    made = pipeline(sources=sources, models=models)
    made.catch_up()

    for kind in MODELS:
        stored = made.prediction(kind), list(made.predictions(kind).values())
        asked = [()] + [(document["key"],) for document in stored[1] if kind == "conversion"]
        whole, *keys = (json.loads(made.command("get", kind, *key).stdout) for key in asked)
        for feed, documents in stored, (whole, keys or stored[1]):
            for name in ("clicks", "conversions") if kind == "conversion" else ("events",):
                table = np.array([estimates(each[name]) for each in (feed, *documents)])
                assert (np.diff(table, axis=1) >= 0).all() and (np.diff(table[..., 1:]) >= 0).all()
                total = table[1:, :, 0].sum(axis=0) + [feed[name][h]["new_keys"] for h in HORIZONS]
                assert total == pytest.approx(table[0, :, 0], rel=1e-4), (kind, name)
