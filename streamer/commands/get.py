"""`get`: one prediction, worked out anew from the stored state."""

import time

import msgspec
import numpy as np

from state.shard import Shard
from state.store.shards import ShardSummary
from streamer.config.pipeline import Config
from streamer.errors import RunError, UsageError
from streamer.output.documents import feed_document, key_documents
from streamer.output.predictions import key_predictions
from streamer.services.servers import ModelStore, connected, model_store


async def print_prediction(config: Config, model: str, key: str | None) -> None:
    async with connected(config) as redis:
        document = await evaluate(model_store(redis, config, model), key, time.time())
    print(msgspec.json.format(document).decode())


async def print_member(config: Config, model: str, name: str) -> None:
    async with connected(config) as redis:
        document = await model_store(redis, config, model).listings.member(name)
    if not document:
        raise RunError(f"Model {model} has no member {name!r} as of its last refit.")
    print(msgspec.json.format(document).decode())


async def evaluate(store: ModelStore, key: str | None, now: float) -> bytes:
    """Predict from the committed state: at `now` if the feed is live, else at its clock."""
    if key is not None and not store.settings.keyed:
        raise UsageError(f"Model {store.name} has no keys. Leave the key out.")
    committed, (_, version) = await store.shards.summaries(), await store.parameters.current()
    summaries, shard = [], None
    for number, stored in committed.items():
        shard = Shard.restored(store.settings, version, await store.shards.snapshot(number))
        if shard.head.live:
            shard.elapse(now)
        if key is None:
            summaries.append(ShardSummary(shard.head, stored.commit, shard.summary()))
        elif (slot := shard.keys.slot_of(key)) is not None:
            slots = np.array([slot])
            predictions = key_predictions(shard, slots, shard.head.now)
            order = number, stored.commit
            return key_documents(store.name, shard, slots, predictions, order, now)[0]
    if shard is None:
        raise RunError(
            f"Model {store.name} has no state yet. Start the daemon with `streamer run`."
        )
    if key is not None:
        raise RunError(f"Model {store.name} has no key {key!r}: it was never seen, or has expired.")
    return feed_document(store.name, summaries, now, shard)[1]
