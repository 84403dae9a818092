"""`reset` and `erase`."""

import json
import re

import msgspec

from connectors.records import DeadLetter
from models.core.events import NO_NAME
from state.store.dead_letters import DeadLetterStore
from state.store.pipeline import PipelineStore
from streamer.commands.dead_letters import stored_letters
from streamer.config.pipeline import Config
from streamer.engine.keys import keys_in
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
    async with maintaining(config) as redis:
        for store in model_stores(redis, config, model):
            if store.settings.keyed:
                numbers = await store.shards.standings()
                found = [
                    await edit_shard(store, n, lambda shard: shard.erase(key)) for n in numbers
                ]
                await store.predictions.clear_key(key)
                await store.listings.clear_missing()  # The next owner works them out again.
                print(f"Model {store.name}: {'erased the key' if any(found) else 'no such key'}.")
                if not store.settings.independent:
                    print("Its name stays in the parameters until a refit: `streamer refit`.")
            else:
                print(f"Model {store.name}: nothing erased, since it has no key.")
        letters = DeadLetterStore(redis, config.dead_letters.keep)
        doomed = [
            raw
            for raw, letter in await stored_letters(letters)
            if _holds(config, model, letter, key)
        ]
        await letters.remove(doomed)
        print(f"Dead letters erased: {len(doomed)}.")


async def _drop_letters(store: DeadLetterStore, model: str | None) -> None:
    """The model may take those records when it reads them again, and `replay` would double them."""
    letters = [letter for _, letter in await stored_letters(store)] if model else []
    for letter in letters:
        letter.models[:] = [name for name in letter.models if name != model]
        letter.counted[:] = [taker for taker in letter.counted if taker[0] != model]
    await store.replace([msgspec.json.encode(letter) for letter in letters if letter.models])


def _holds(config: Config, model: str | None, letter: DeadLetter, key: str) -> bool:
    """Where a record's key cannot be read, it goes if it has the key anywhere as a whole word."""
    readers = [wanted for name, wanted in config.inputs(letter.source) if model in (None, name)]
    value = letter.record or b""
    fields = {field for wanted in readers for field in (wanted.key, wanted.peer) if field}
    found = {keys_in(config, letter.source, field, [value])[0] for field in fields}
    if NO_NAME not in found:
        return key in found
    spellings = {key, json.dumps(key)[1:-1], json.dumps(key, ensure_ascii=False)[1:-1]}
    either = b"|".join(re.escape(spelling.encode()) for spelling in spellings)
    return key in found or bool(re.search(rb"(?<![\w.-])(?:%s)(?![\w.-])" % either, value))
