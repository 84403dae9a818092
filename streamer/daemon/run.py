"""`streamer run`: puts the parts together, runs them, and stops them in order."""

import asyncio
import gc
import logging
import signal
from collections.abc import Coroutine, Iterable
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import Any

from state.store.connection import Store
from streamer.config.pipeline import Config
from streamer.daemon.feeds import Feeds, open_feeds
from streamer.daemon.learner import Learner
from streamer.daemon.rehearsal import rehearse_work
from streamer.daemon.rekeying import Rekeying
from streamer.daemon.relay import Relay
from streamer.daemon.worker import Worker
from streamer.engine.mapping import rehearse_mapping
from streamer.monitoring.health import Health
from streamer.monitoring.metrics import Metrics
from streamer.services.files import open_files
from streamer.services.refits.process import RefitProcess
from streamer.services.servers import connected, kafka_cluster, model_store
from streamer.tuning import return_freed_memory
from streamer.web.routes import Routes
from streamer.web.server import serving

log = logging.getLogger(__name__)


async def run_daemon(config: Config, *, until_idle: bool, skip_lost: bool) -> None:
    stop = stop_signal()
    files = await asyncio.to_thread(open_files, config)
    feeds = open_feeds(config, files, topics_must_exist=until_idle, skip_lost=skip_lost)
    async with connected(config) as store:
        where = {"server": store.address.server}
        log.info("Keeping state and predictions in Redis at %(server)s.", where)
        crew = Crew(config, store)
        routes = Routes(config.name, crew.stores, crew.metrics, crew.health)
        async with serving(config.http, routes.table()):
            await crew.work(feeds, stop, until_idle=until_idle)
    log.info("Committed and stopped.")


class Crew:
    """A worker and all that runs beside it."""

    def __init__(self, config: Config, store: Store) -> None:
        self._config, self._store = config, store
        self.stores = {name: model_store(store, config, name) for name in config.models}
        self.health = Health(config.stall_timeout)
        self.metrics = Metrics(config, self.health)

    async def work(
        self, opening: AbstractAsyncContextManager[Feeds], stop: asyncio.Event, *, until_idle: bool
    ) -> None:
        return_freed_memory()
        config, metrics, stores = self._config, self.metrics, self.stores.values()
        topic = config.changes.topic if config.changes else None
        relays = [Relay(kafka_cluster(config), topic, stores, metrics)] if topic else []
        async with (
            nullcontext() if config.refits.service else RefitProcess(config) as process,
            opening as feeds,
        ):
            # Compiling in the main loop would hold up heartbeats, and the group would drop us.
            await asyncio.to_thread(rehearse_mapping)
            for settings in config.models.values():
                await asyncio.to_thread(rehearse_work, settings)
            gc.freeze()

            learners = [Learner(each, process, metrics) for each in stores]
            helpers = [each.run() for each in learners] + [each.run() for each in relays]
            helpers += [feeds.group.stay()] if feeds.group else []
            self.health.progressed(ready=False)
            worker = Worker(config, self._store, feeds, learners, metrics, self.health)
            metrics.gauges.status = worker.status
            for source in config.rekeyed_sources:
                rekeying = Rekeying(config, source, self._store, feeds, worker.leads)
                helpers += [rekeying.forward(), rekeying.watch()]
            await supervise(worker.run(stop, until_idle=until_idle), helpers)
        for relay in relays if until_idle else ():
            await relay.finish()


def stop_signal() -> asyncio.Event:
    stop = asyncio.Event()
    for number in signal.SIGTERM, signal.SIGINT, signal.SIGHUP:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # As by nohup.
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


async def supervise(
    main: Coroutine[Any, Any, Any], helpers: Iterable[Coroutine[Any, Any, None]]
) -> None:
    """Run until `main` returns. Helpers end only by failing, and then all ends."""
    tasks = [asyncio.create_task(work) for work in (main, *helpers)]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        # A cancellation that lands as a client's own timeout ends can be swallowed, so insist.
        while running := [task for task in tasks if task.cancel()]:
            await asyncio.wait(running, timeout=0.1)
    for task in done:
        task.result()
