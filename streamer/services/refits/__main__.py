"""The refit process. It reads a request on each line of its input, and answers each on a line."""

import asyncio
import os
import queue
import sys
import threading

import msgspec

from streamer.tuning import collect_garbage_rarely, return_freed_memory


def _serve() -> None:
    lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        for line in sys.stdin.buffer:
            lines.put(line)
        os._exit(0)  # The worker is gone, however it went.

    # What a library prints must not be taken for an answer.
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb", buffering=0)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    threading.Thread(target=listen, daemon=True).start()
    collect_garbage_rarely()
    return_freed_memory()
    from streamer.services.refits.job import Request, answer_to  # Quicker after the tuning.

    while True:
        answer = asyncio.run(answer_to(msgspec.json.decode(lines.get(), type=Request)))
        answers.write(msgspec.json.encode(answer) + b"\n")


_serve()
