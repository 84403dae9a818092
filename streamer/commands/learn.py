"""`learn`: refits as a service of their own, which reads no source."""

import asyncio
from contextlib import suppress

from state.store.connection import REDIS_ERRORS, Store
from streamer.config.pipeline import Config
from streamer.daemon.learner import Learner
from streamer.daemon.run import Crew, stop_signal, supervise
from streamer.monitoring.health import Health
from streamer.services.refits.process import RefitProcess
from streamer.services.servers import connected
from streamer.web.routes import Routes
from streamer.web.server import serving


async def run_service(config: Config) -> None:
    stop = stop_signal()
    async with connected(config) as store, RefitProcess(config) as process:
        crew = Crew(config, store)
        learners = [Learner(each, process, crew.metrics) for each in crew.stores.values()]
        routes = Routes(config.name, crew.stores, crew.metrics, crew.health)
        async with serving(config.http, routes.table()):
            waking = _wake(learners, store, crew.health, config.commit_every, stop)
            await supervise(waking, [learner.run() for learner in learners])


async def _wake(
    learners: list[Learner], store: Store, health: Health, every_s: float, stop: asyncio.Event
) -> None:
    while not stop.is_set():
        try:
            await store.redis.ping()
            health.progressed(ready=True)
            for learner in learners:
                learner.wake()
        except REDIS_ERRORS:
            health.ready = False
            await store.reconnect()
        with suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), every_s)
