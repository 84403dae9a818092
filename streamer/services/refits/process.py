"""The worker's end of the refit process."""

import asyncio
import os
import sys
from asyncio.subprocess import PIPE, Process
from contextlib import suppress
from typing import Self

import msgspec

from streamer.config.pipeline import Config
from streamer.services.refits.job import Answer, Dask, Request
from streamer.services.servers import ModelStore

_NICER = 10


class RefitProcess:
    """Does one refit at a time. It starts with the first, and again after it dies or overruns."""

    def __init__(self, config: Config) -> None:
        self.turn = asyncio.Lock()
        self._timeout_s, self._dask = config.refits.timeout, Dask.of(config)
        self._child: Process | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        await self._kill()

    async def _start(self) -> Process:
        # -P keeps the current folder, which may hold someone's models.py, off the import path.
        command = sys.executable, "-P", "-m", "streamer.services.refits"
        # A group is out of Ctrl-C's way. In a session of its own, Linux would ignore its niceness.
        child = await asyncio.create_subprocess_exec(
            *command, stdin=PIPE, stdout=PIPE, process_group=0
        )
        with suppress(OSError):  # Events come first, also while it starts.
            os.setpriority(os.PRIO_PROCESS, child.pid, os.nice(0) + _NICER)
        return child

    async def refit(self, store: ModelStore, token: str) -> Answer:
        """Have the process refit a model. Hold `turn` while calling this."""
        settings, address = store.settings.model_dump(mode="json"), store.shards.store.address
        request = Request(address, store.name, settings, store.shards.meaning, token, self._dask)
        try:
            if self._child is None or self._child.returncode is not None:
                self._child = await self._start()
            child = self._child
            assert child.stdin and child.stdout
            child.stdin.write(msgspec.json.encode(request) + b"\n")
            if line := await asyncio.wait_for(child.stdout.readline(), self._timeout_s):
                return msgspec.json.decode(line, type=Answer)
            detail = f"the refit process ended with code {await child.wait()}"
        except ValueError:
            detail = "its answer could not be read"
        except TimeoutError:
            detail = f"it took longer than refits.timeout ({self._timeout_s:g}s)"
        except OSError as error:
            detail = f"the refit process could not be started ({error.strerror})"
        await self._kill()
        return Answer("failed", detail)

    async def _kill(self) -> None:
        if self._child:
            with suppress(ProcessLookupError):
                self._child.kill()
            await self._child.wait()
