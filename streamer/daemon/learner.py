"""Decides after each commit whether a model's parameters should move, and moves them."""

import asyncio
import logging
import math
import time

from state.errors import RefusedError
from state.store.connection import REDIS_ERRORS
from state.window.history import FOR_STEP
from streamer.errors import RunError
from streamer.learning.schedule import refit_is_due, step_mark
from streamer.learning.trainer import step
from streamer.monitoring.metrics import Metrics
from streamer.services.refits.process import RefitProcess
from streamer.services.servers import ModelStore

log = logging.getLogger(__name__)

_LONGEST_PAUSE_S = 300.0
_PATIENCE = 3


class Learner:
    """Every owner of a shard runs one. The lease decides whose acts."""

    def __init__(self, store: ModelStore, process: RefitProcess | None, metrics: Metrics) -> None:
        """Without a process, refits are left to the service."""
        self.store, self._process, self._metrics = store, process, metrics
        self._woken = asyncio.Event()
        self._stepped: tuple[int, tuple[float, ...]] | None = None
        """The version after the last step, and that step's mark. A reset repeats the mark."""
        self._failures, self._retry_at = 0, 0.0
        self._unserved_since = math.inf

    def wake(self) -> None:
        self._woken.set()

    async def run(self) -> None:
        while await self._woken.wait():
            self._woken.clear()
            try:
                await self._learn()
            except (*REDIS_ERRORS, RefusedError) as error:
                log.debug("Model %s did not learn this time: %s", self.store.name, error)

    async def is_idle(self, patience_s: float) -> bool:
        """Whether the parameters have caught up with the last commit."""
        if self._failures >= _PATIENCE:
            raise RunError(f"The refit of model {self.store.name} failed {self._failures} times.")
        refit_due, mark = await self._due()
        if self._process or not refit_due or await self.store.parameters.lease.is_held():
            self._unserved_since = math.inf
        self._unserved_since = min(self._unserved_since, now := time.monotonic())
        if now - self._unserved_since > patience_s:
            raise RunError(
                f"Model {self.store.name} needs a refit, and no `streamer learn` makes it."
            )
        return not refit_due and mark is None

    async def _due(self) -> tuple[bool, tuple[float, ...] | None]:
        """Whether a refit is due, and the mark of a step if one is."""
        versions = await self.store.parameters.versions()
        heads = {number: s.head for number, s in (await self.store.shards.standings()).items()}
        mark = step_mark(versions, heads)
        refit_due = refit_is_due(versions, heads, self.store.settings.refit_every)
        return refit_due, None if (versions.current.version, mark) == self._stepped else mark

    async def _learn(self) -> None:
        refit_due, mark = await self._due()
        if mark:
            async with self.store.parameters.lease.if_free() as token:
                if token:
                    self._stepped = await self._step(token), mark
        if refit_due and self._process and time.monotonic() >= self._retry_at:
            async with self._process.turn, self.store.parameters.lease.if_free() as token:
                if token and (await self._due())[0]:
                    await self._refit(self._process, token)

    async def _step(self, token: str) -> int:
        """Returns the version that is then in use."""
        versions, current = await self.store.parameters.current()
        snapshots = await self.store.shards.snapshots(FOR_STEP)
        if update := await asyncio.to_thread(
            step, self.store.settings, versions, current, snapshots
        ):
            await self.store.parameters.write(token, versions, update)
        return (update.versions if update else versions).current.version

    async def _refit(self, process: RefitProcess, token: str) -> None:
        with self._metrics.refit_seconds.labels(name := self.store.name).time():
            answer = await process.refit(self.store, token)
        self._metrics.refits.labels(name, answer.outcome).inc()
        self._failures = self._failures + 1 if answer.outcome == "failed" else 0
        if self._failures:
            self._retry_at = time.monotonic() + min(
                2.0 ** min(self._failures - 1, 10), _LONGEST_PAUSE_S
            )
        fields = {"model": name, "outcome": answer.outcome, "detail": answer.detail}
        if answer.outcome == "published":
            log.info("Refitted model %(model)s: %(detail)s.", fields)
        else:
            message = "Model %(model)s keeps its parameters. Refit %(outcome)s: %(detail)s."
            log.warning(message, fields)
