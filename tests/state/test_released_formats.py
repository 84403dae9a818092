"""State that a release wrote must open in every later one.

`python -m tests.state.test_released_formats` writes a sample of the current format. It holds
Redis's own dumps, so write it with Redis 7.0. A released sample is never written again.
"""

import asyncio
import base64
import gzip
import json
import tempfile
from pathlib import Path

import pytest

from state.store.codec import FORMAT
from state.store.export import imported
from streamer.commands.get import evaluate
from streamer.config.file import load_config
from streamer.services.servers import connected, model_store
from tests.support.pipeline import Pipeline
from tests.support.redis import RedisServer
from tests.support.worlds import EXAMPLES, SOURCES, a_key, records

FOLDER = Path(__file__).with_name("released")


def predictions(path):
    async def read():
        config = load_config(path)
        async with connected(config) as redis:
            stores = [model_store(redis, config, name) for name in config.models]
            asked = [(s, key) for s in stores for key in (None, a_key(s.settings))]
            return [json.loads(await evaluate(store, key, 0.0)) for store, key in asked]

    return asyncio.run(read())


def assert_holds(now, then):
    """Later releases may add fields."""
    if isinstance(then, dict | list):
        for at in then if isinstance(then, dict) else range(len(then)):
            assert_holds(now[at], then[at])
    else:
        assert now == (pytest.approx(then, rel=1e-4) if isinstance(then, float) else then)


def write_files(folder, lines, share):
    for source, rows in lines.items():
        kept = [row for time, row in rows if time < share]
        (folder / f"{source}.jsonl").write_text("\n".join(kept))


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.json.gz")), ids=lambda path: path.name)
def test_stored_state_opens_predicts_and_carries_on(path, pipeline, tmp_path):
    sample = json.loads(gzip.decompress(path.read_bytes()))
    made = pipeline(**sample["settings"])
    made.name = sample["settings"]["name"]
    for name, dump in sample["redis"].items():
        made.redis.client.restore(name, 0, base64.b64decode(dump), replace=True)
    assert_holds(predictions(made.path), sample["predictions"])
    assert json.loads(made.command("dead-letters").stdout)["value"] == "junk"
    for name, settings in made.config.models.items():
        assert imported(settings, sample["exports"][name].encode(), name).model.describe()

    write_files(tmp_path, sample["lines"], 2.0)
    made.catch_up()
    total = sum(made.prediction(name)["events_seen"] for name in sample["exports"])
    rows = [row for lines in sample["lines"].values() for _, row in lines if row != "junk"]
    assert total == sum(json.loads(row).get("total", 1) for row in rows)


def write_sample(folder):
    with RedisServer(folder, "--rdbcompression", "no") as server:
        sources = {source: {"file": f"{source}.jsonl"} for source in SOURCES}
        sources["posts"]["event_id"] = "timestamp"
        small = {"window": "5m", "refit_every": "1m", "timescales": ["1s", "16s"]}
        models = {kind: model | small for kind, model in EXAMPLES.items()}
        settings = {"name": f"format{FORMAT}", "sources": sources, "models": models}
        made, lines = Pipeline(folder, server, **settings), {}
        for kind, model in made.config.models.items():
            for source, events in records(
                made.config, kind, model.model().example(), 2, 600
            ).items():
                lines[source] = [
                    (n / len(events), row.decode()) for n, (*_, row) in enumerate(events)
                ]
        lines["posts"].insert(1, (0, "junk"))
        write_files(folder, lines, 0.8)
        made.catch_up()
        sample = {
            "settings": settings,
            "lines": lines,
            "redis": {
                n.decode(): base64.b64encode(server.client.dump(n)).decode()
                for n in server.client.scan_iter()
            },
            "exports": {kind: made.command("export", kind).stdout for kind in EXAMPLES},
            "predictions": predictions(made.path),
        }
    (FOLDER / f"format{FORMAT}.json.gz").write_bytes(
        gzip.compress(json.dumps(sample).encode(), mtime=0)
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_sample(Path(scratch))
