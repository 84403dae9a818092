from streamer.config.pipeline import Config
from streamer.errors import RunError
from streamer.services.refits.job import Dask, refit
from streamer.services.servers import connected, model_stores


async def refit_now(config: Config, model: str | None) -> None:
    kept = []
    async with connected(config) as redis:
        for store in model_stores(redis, config, model):
            async with store.parameters.lease.when_free() as token:
                answer, name = await refit(store, token, Dask.of(config)), store.name
            if answer.outcome == "published":
                print(f"Refitted model {name}: {answer.detail}.")
            else:
                why = f"Refit {answer.outcome}: {answer.detail}."
                kept.append(f"Model {name} keeps its parameters. {why}")
    if kept:
        raise RunError("\n".join(kept))
