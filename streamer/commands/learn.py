"""`learn`: refits as a service of their own, which reads no source."""

import asyncio
from contextlib import suppress

from state.store.connection import REDIS_ERRORS, Store
from streamer.config.pipeline import Config
from streamer.daemon.learner import Learner
from streamer.daemon.run import monitored, stop_signal, supervise
from streamer.learning.trainer import Trainer
from streamer.monitoring.status import WorkerStatus
from streamer.services.refits.process import RefitProcess
from streamer.services.servers import connected, model_stores


async def run_service(config: Config) -> None:
    stop = stop_signal()
    async with (
        connected(config) as store,
        RefitProcess(config) as process,
        monitored(config, store) as (metrics, status),
    ):
        stores = model_stores(store, config, None)
        learners = [Learner(each, Trainer(each.settings), process, metrics) for each in stores]
        waking = _wake(learners, store, status, config.commit_every, stop)
        await supervise(waking, [task for learner in learners for task in learner.tasks()])


async def _wake(
    learners: list[Learner], store: Store, status: WorkerStatus, every_s: float, stop: asyncio.Event
) -> None:
    while not stop.is_set():
        try:
            await store.redis.ping()
            status.progressed(ready=True)
            for learner in learners:
                learner.wake()
        except REDIS_ERRORS:
            status.ready = False
            await store.reconnect()
        with suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), every_s)
