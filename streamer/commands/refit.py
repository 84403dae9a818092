from streamer.config import Config
from streamer.errors import RunError
from streamer.learning.refit import Dask, refit
from streamer.servers import connected, model_stores


async def refit_now(config: Config, model: str | None) -> None:
    async with connected(config) as redis:
        for store in model_stores(redis, config, model):
            async with store.parameters.lease.when_free() as token:
                answer, name = await refit(store, token, Dask.of(config)), store.name
            if answer.outcome != "published":
                raise RunError(
                    f"Model {name} keeps its parameters. Refit {answer.outcome}: {answer.detail}."
                )
            print(f"Refitted model {name}: {answer.detail}.")
