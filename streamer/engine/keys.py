"""Reading only the keys of records, to route or erase them."""

from collections.abc import Sequence

import numpy as np

from connectors.columns import read_text
from streamer.config.pipeline import Config


def keys_in(config: Config, source: str, field: str, records: Sequence[bytes | None]) -> list[str]:
    """That field of each record's first event, or an empty text where it cannot be read."""
    keys: list[str] = []
    for decoded in config.reading(source).decoded(records, field):
        column = read_text(decoded.field(field), field, required=False).values
        keys += column[np.diff(decoded.record, prepend=-1) > 0].tolist()
    return keys


def kafka_keys(config: Config, source: str, records: Sequence[bytes | None]) -> list[str]:
    """The key of the source's first keyed model, so that `by-key` workers get whole histories."""
    field = next((wanted.key for _, wanted in config.inputs(source) if wanted.key), None)
    return keys_in(config, source, field, records) if field else [""] * len(records)
