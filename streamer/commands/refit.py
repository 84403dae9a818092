from streamer.config import Config
from streamer.errors import RunError
from streamer.learning.refit import refit
from streamer.servers import connected, model_store


async def refit_now(config: Config, model: str | None) -> None:
    async with connected(config) as redis:
        for name in [model] if model else config.models:
            store = model_store(redis, config, name)
            async with store.parameters.lease(wait=True) as token:
                assert token
                answer = await refit(store, token)
            if answer.outcome != "published":
                raise RunError(
                    f"Model {name} keeps its parameters. Refit {answer.outcome}: {answer.detail}."
                )
            print(f"Refitted model {name}: {answer.detail}.")
