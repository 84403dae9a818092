"""The daemon's learner on a real Redis, with the refit process in reach of the test."""

import asyncio
import errno
from types import SimpleNamespace
from unittest.mock import AsyncMock

from state.shard import Shard
from state.versions import Version
from streamer.config.pipeline import Config
from streamer.daemon.learner import Learner
from streamer.learning.trainer import Trainer
from streamer.monitoring.metrics import Metrics
from streamer.monitoring.status import WorkerStatus
from streamer.services.refits.process import RefitProcess
from streamer.services.servers import model_store
from tests.support.worlds import EXAMPLES, START, between, simulated

CONFIG = Config(sources={"posts": {"topic": "posts"}}, models={"m": EXAMPLES["hawkes"]})


async def stepped_to(model, version):
    while True:
        if (await model.parameters.versions()).current.version >= version:
            return
        await asyncio.sleep(0.01)


async def test_steps_go_on_while_the_refit_process_is_busy_with_another_model(store):
    model, process = model_store(store, CONFIG, "m"), RefitProcess(CONFIG)
    learner = Learner(model, Trainer(model.settings), process, Metrics(CONFIG, WorkerStatus(1.0)))
    shard, (writer, _) = (
        Shard.new(model.settings, Version.initial(model.settings)),
        await model.shards.claim(0),
    )
    inputs = simulated(model.settings.model().example(), 5, 3_000)
    async with process.turn, asyncio.timeout(120):
        tasks = [asyncio.create_task(task) for task in learner.tasks()]
        for version, start in enumerate(range(0, 3_000, 1_000), 1):  # A refit is due throughout.
            shard.advance(between(inputs, START + start, START + start + 1_000))
            shard.prepare_commit()
            await writer.commit(shard)
            learner.wake()
            await stepped_to(model, version)
        assert not await learner.is_idle(60)
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


async def test_a_refit_process_that_cannot_start_is_a_failed_refit(store, monkeypatch):
    async def refuse(*arguments, **options):
        raise OSError(errno.EMFILE, "Too many open files")

    monkeypatch.setattr(asyncio, "create_subprocess_exec", refuse)
    answer = await RefitProcess(CONFIG).refit(model_store(store, CONFIG, "m"), "token")
    assert answer.outcome == "failed" and "Too many open files" in answer.detail


async def test_readers_are_told_while_refits_keep_failing(store, monkeypatch):
    model, process = model_store(store, CONFIG, "m"), RefitProcess(CONFIG)
    learner = Learner(model, Trainer(model.settings), process, Metrics(CONFIG, WorkerStatus(1.0)))
    shard = Shard.new(model.settings, Version.initial(model.settings))
    shard.advance(between(simulated(model.settings.model().example(), 5, 3_000), 0, 2 * START))
    shard.prepare_commit()
    await (await model.shards.claim(0))[0].commit(shard)
    await learner.step_if_due()
    monkeypatch.setattr("streamer.daemon.learner._LONGEST_PAUSE_S", 0.0)
    told = []
    for outcome in "failed", "failed", "failed", "skipped":
        answer = SimpleNamespace(outcome=outcome, detail="")
        monkeypatch.setattr(process, "refit", AsyncMock(return_value=answer))
        await learner.refit_if_due()
        info = (await model.parameters.current())[1].info
        told.append((info.version, info.refits_failing))
    assert told == [(1, False), (2, True), (2, True), (3, False)]
