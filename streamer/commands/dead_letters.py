from state.store.dead_letters import DeadLetterStore
from streamer.config import Config
from streamer.servers import connected


async def print_dead_letters(config: Config) -> None:
    async with connected(config) as redis:
        for letter in await DeadLetterStore(redis, config.dead_letters.keep).all():
            print(letter.decode())
