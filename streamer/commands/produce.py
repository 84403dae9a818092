import asyncio
import time
from pathlib import Path

import numpy as np

from connectors.columns import read_text
from connectors.decoder import JsonDecoder
from connectors.files import check_fields, read_records, read_times
from connectors.kafka.writer import kafka_writer
from streamer.config import Config, suggestion
from streamer.errors import UsageError
from streamer.feeds import wanted_fields
from streamer.servers import kafka_cluster


async def produce_file(config: Config, source: str, path: Path, speed: float | None) -> None:
    topic = topic_of(config, source)
    if speed is not None and not speed > 0:
        raise UsageError("--speed must be above zero.")
    records = read_records(path)
    check_fields(path, records, *wanted_fields(config, source))
    times, keys = (
        read_times(records, config.time_field(source)),
        kafka_keys(config, source, records),
    )
    # Rows that cannot be read are sent too, so that they end up among the dead letters.
    due_s = np.nan_to_num(times - np.fmin.reduce(times, initial=np.inf), nan=-1.0)
    async with kafka_writer(kafka_cluster(config)) as writer:
        started = time.monotonic()
        for row in np.argsort(due_s, kind="stable").tolist():
            if speed and (early_s := started + due_s[row] / speed - time.monotonic()) > 0.001:
                await asyncio.sleep(early_s)
            await writer.send(topic, records[row], keys[row])
    print(f'Sent {len(records):,} records to topic "{topic}".')


def topic_of(config: Config, source: str) -> str:
    if source not in config.sources:
        hint = suggestion(source, config.sources) or f" There are: {', '.join(config.sources)}."
        raise UsageError(f'There is no source "{source}".{hint}')
    if not (topic := config.sources[source].topic):
        raise UsageError(f"sources.{source} reads a file, so there is no topic to send to.")
    return topic


def kafka_keys(config: Config, source: str, records: list[bytes]) -> list[str]:
    """The key of the source's first keyed model, so that `by-key` workers get whole histories."""
    path = next((wanted.key for *_, wanted in config.inputs(source) if wanted.key), None)
    return keys_in(records, path) if path else [""] * len(records)


def keys_in(records: list[bytes], path: str) -> list[str]:
    values = JsonDecoder([path]).decode(records).field(path)
    return read_text(values, path, required=False).values.tolist()
