"""`reset` and `erase`."""

import json
import re

import msgspec

from connectors.records import DeadLetter
from models.core.events import NO_NAME, hashed
from state.store.dead_letters import DeadLetterStore
from state.store.pipeline import PipelineStore
from streamer.commands.dead_letters import stored_letters
from streamer.config.pipeline import Config
from streamer.engine.mapping import keys_in
from streamer.services.maintenance import edit_shard, maintaining
from streamer.services.servers import model_stores


async def reset(config: Config, model: str | None, since: float | None) -> None:
    async with maintaining(config) as redis:
        for store in model_stores(redis, config, model):
            # Fenced first, or an owner would go on publishing what is being deleted.
            await store.shards.fence()
            await store.predictions.clear()
            await store.changes.clear()
            await store.listings.clear()
            await store.shards.clear(since)
            await store.shards.drop_stage()
            await redis.redis.unlink(store.shards.moving)
            await store.parameters.clear()
            print(f"Forgot the state, parameters and predictions of model {store.name}.")
        await _drop_letters(DeadLetterStore(redis, config.dead_letters.keep), model)
        await PipelineStore(redis).mark()


async def erase(config: Config, model: str | None, key: str) -> None:
    its_hash = hashed([key]).tobytes()
    async with maintaining(config) as redis:
        for store in model_stores(redis, config, model):
            if store.settings.keyed:
                found = [
                    await edit_shard(store, n, lambda shard: shard.erase(key), its_hash)
                    for n in await store.shards.heads()
                ]
                await store.predictions.clear_key(key)
                await store.listings.clear_missing()  # The next owner works them out again.
                print(f"Model {store.name}: {'erased the key' if any(found) else 'no such key'}.")
                if not store.settings.independent:
                    print("Its name stays in the parameters until a refit: `streamer refit`.")
            else:
                print(f"Model {store.name}: nothing erased, since it has no key.")
        letters = DeadLetterStore(redis, config.dead_letters.keep)
        stored = await stored_letters(letters)
        doomed = [raw for raw, letter in stored if _holds(config, model, letter, key)]
        await letters.edit(dict.fromkeys(doomed))
        print(f"Dead letters erased: {len(doomed)}.")


async def _drop_letters(store: DeadLetterStore, model: str | None) -> None:
    """Drop a model's claim on letters, since it reads those records again and may take them."""
    if model is None:
        await store.clear()
        return
    changes = {}
    for raw, letter in await stored_letters(store):
        letter.models[:] = [name for name in letter.models if name != model]
        letter.counted[:] = [taker for taker in letter.counted if taker[0] != model]
        changes[raw] = msgspec.json.encode(letter) if letter.models else None
    await store.edit(changes)


def _holds(config: Config, model: str | None, letter: DeadLetter, key: str) -> bool:
    """Whether a letter is the key's. If its key cannot be read, the key as a whole word counts."""
    readers = list(config.inputs(letter.source))
    wanted = [each for name, each in readers if model in (None, name)]
    value = letter.record or b""
    fields = {field for each in wanted for field in (each.key, each.peer) if field}
    found = {keys_in(config, letter.source, field, [value])[0] for field in fields}
    # A source that has been renamed or removed has no readers to say where its keys are.
    is_orphan = not readers if model is None else model in letter.models and not wanted
    if NO_NAME not in found and not is_orphan:
        return key in found
    spellings = {key, json.dumps(key)[1:-1], json.dumps(key, ensure_ascii=False)[1:-1]}
    either = b"|".join(re.escape(spelling.encode()) for spelling in spellings)
    return key in found or bool(re.search(rb"(?<![\w.-])(?:%s)(?![\w.-])" % either, value))
