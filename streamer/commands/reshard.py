"""`reshard`: stored state moved to the shards that the configuration and the topics now call for.

A model's new shards are written in full beside the old ones, and only then take their place.
"""

import asyncio
import time
from contextlib import AsyncExitStack

from connectors.kafka.browser import browsing
from state.store.connection import Store
from state.store.dead_letters import DeadLetterStore
from state.store.resharding import resharded
from state.store.shards import ShardStore
from streamer.commands.dead_letters import detach_letters
from streamer.config.pipeline import Config
from streamer.daemon.publisher import Publisher
from streamer.daemon.runner import restored
from streamer.errors import RunError
from streamer.monitoring.health import Health
from streamer.monitoring.metrics import Metrics
from streamer.output.documents import feed_document
from streamer.services.maintenance import maintaining
from streamer.services.placement import Placement
from streamer.services.servers import ModelStore, kafka_cluster, model_stores


async def reshard(config: Config) -> None:
    if not any(source.topic for source in config.used_sources.values()):
        raise RunError("Files are always one shard, so there is nothing to move.")
    async with AsyncExitStack() as stack:
        redis = await stack.enter_async_context(maintaining(config))
        placement = Placement(
            config, redis, await stack.enter_async_context(browsing(kafka_cluster(config)))
        )
        for store in (stores := model_stores(redis, config, None)):
            await stack.enter_async_context(store.parameters.lease.seized())
        if moving := [store for store in stores if await _staged(redis, store, placement)]:
            await placement.hand_over()
            await detach_letters(DeadLetterStore(redis, config.dead_letters.keep))
        for store in moving:
            await redis.redis.set(store.shards.moving, 1)
        for store in stores:
            if store in moving:
                count = await _installed(store, Metrics(config, Health(config.stall_timeout)))
                print(f"Model {store.name} has moved. Shards: {count}.")
            else:
                print(f"Model {store.name} has nothing to move.")


async def _staged(redis: Store, store: ModelStore, placement: Placement) -> bool:
    """Whether there are new shards to install, be they from a run that was cut short."""
    if await redis.redis.exists(store.shards.moving):
        return True
    if (meaning := await store.shards.stored_meaning()) is None:
        return False
    old = ShardStore(redis, store.name, store.settings, meaning)
    streams = placement.old_streams(store.name, meaning)
    heads = {number: standing.head for number, standing in (await old.standings()).items()}
    if meaning == store.shards.meaning and await placement.suits(store.name, heads):
        return False
    await old.fence()
    snapshots, (_, version) = await old.snapshots([""]), await store.parameters.current()
    plan = await placement.plan(store.name, streams, [each.head for each in snapshots.values()])
    shards = []
    for number in sorted(snapshots):
        shards.append(shard := restored(store, version, snapshots.pop(number)))
        if shard.head.fit != version.info.fit:
            shard.install(await store.parameters.rebuilt(number, version.info.fit))
    new = await asyncio.to_thread(resharded, shards, len(plan.offsets), plan.place)
    await (stage := store.shards.stage).drop()
    for number, shard in enumerate(new):
        shard.head.offsets, shard.head.identities = plan.offsets[number], dict(plan.identities)
        shard.recall(everything=True)
        await (await stage.claim(number))[0].commit(shard, shard.summary())
    return True


async def _installed(store: ModelStore, metrics: Metrics) -> int:
    stage, (_, version) = store.shards.stage, await store.parameters.current()
    await store.shards.drop()
    await store.predictions.clear()  # They bear the numbers of the old shards.
    for number in (numbers := await stage.numbers()):
        shard, (claim, _) = (
            restored(store, version, await stage.snapshot(number)),
            await store.shards.claim(number),
        )
        shard.head.fit = version.info.fit  # What a refit has rebuilt is for the old shards.
        shard.tables.touch()
        await claim.commit(shard, shard.summary())
        await Publisher(store, shard, claim, metrics).publish(time.time(), everything=True)
    standings = list((await store.shards.standings()).values())
    if shard.can_predict:
        await store.predictions.put_feed(
            claim, *feed_document(store.name, standings, time.time(), shard)
        )
    await store.shards.drop_stage()
    return len(numbers)
