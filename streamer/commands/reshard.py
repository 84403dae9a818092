"""`reshard`: stored state moved to the shards that the configuration and the topics now call for.

A model's new shards are written in full beside the old ones, and only then take their place.
"""

import asyncio
import time

from connectors.kafka.browser import browsing
from state.resharding import resharded
from state.store.connection import Store
from state.store.shards import ShardStore
from streamer.config import Config
from streamer.documents import feed_document
from streamer.errors import RunError
from streamer.layouts import Layout
from streamer.maintenance import maintaining
from streamer.monitoring.health import Health
from streamer.monitoring.metrics import Metrics
from streamer.ownership import restored
from streamer.publisher import Publisher
from streamer.servers import ModelStore, kafka_cluster, model_stores


async def reshard(config: Config) -> None:
    if not any(source.topic for source in config.used_sources.values()):
        raise RunError("Files are always one shard, so there is nothing to move.")
    async with maintaining(config) as redis, browsing(kafka_cluster(config)) as browser:
        layout, stores = Layout(config, browser), model_stores(redis, config, None)
        moving = [store for store in stores if await _staged(redis, store, layout)]
        await layout.hand_over()
        for store in moving:
            await redis.redis.set(store.shards.moving, 1)
        for store in stores:
            if store in moving:
                count = await _installed(
                    redis, store, Metrics(config, Health(config.stall_timeout))
                )
                print(f"Model {store.name} has moved. Shards: {count}.")
            else:
                print(f"Model {store.name} has nothing to move.")


def _stage(redis: Store, store: ModelStore) -> ShardStore:
    # No model can have that name.
    return ShardStore(redis, f"{store.name}+staged", store.settings, store.shards.meaning)


async def _staged(redis: Store, store: ModelStore, layout: Layout) -> bool:
    """Whether there are new shards to install, be they from a run that was cut short."""
    if await redis.redis.exists(store.shards.moving):
        return True
    if (meaning := await store.shards.stored_meaning()) is None:
        return False
    old = ShardStore(redis, store.name, store.settings, meaning)
    streams = layout.old_streams(store.name, meaning)
    heads = {number: standing.head for number, standing in (await old.standings()).items()}
    if meaning == store.shards.meaning and await layout.suits(store.name, heads):
        return False
    await old.fence()
    snapshots, (_, version) = await old.snapshots([""]), await store.parameters.current()
    plan = await layout.plan(store.name, streams, [each.head for each in snapshots.values()])
    shards = [restored(store, version, snapshots.pop(number)) for number in sorted(snapshots)]
    new = await asyncio.to_thread(resharded, shards, len(plan.offsets), plan.place)
    await (stage := _stage(redis, store)).drop()
    for number, shard in enumerate(new):
        shard.head.offsets, shard.head.identities = plan.offsets[number], dict(plan.identities)
        shard.recall(everything=True)
        await (await stage.claim(number))[0].commit(shard, shard.summary())
    return True


async def _installed(redis: Store, store: ModelStore, metrics: Metrics) -> int:
    stage, (_, version) = _stage(redis, store), await store.parameters.current()
    await store.shards.drop()
    await store.predictions.clear()  # They bear the numbers of the old shards.
    for number in (numbers := await stage.numbers()):
        shard, (claim, _) = (
            restored(store, version, await stage.snapshot(number)),
            await store.shards.claim(number),
        )
        for table in shard.tables.named.values():
            table.touch()
        await claim.commit(shard, shard.summary())
        await Publisher(store, shard, claim, metrics).publish(time.time(), everything=True)
    standings = list((await store.shards.standings()).values())
    if shard.can_predict:
        await store.predictions.put_feed(
            claim, *feed_document(store.name, standings, time.time(), shard)
        )
    await redis.redis.unlink(store.shards.moving)
    await stage.drop()
    return len(numbers)
