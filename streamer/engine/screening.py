"""Refusing events that can be read but that a shard has no place for."""

from collections.abc import Callable, Iterable

import numpy as np

from connectors.decoder import Problems
from connectors.errors import BadValueError
from models.core.events import mentions
from models.core.inputs import Input
from models.numerics.arrays import Bools, Ints, ints
from models.numerics.intmap import MISSING
from state.ingest.encoding import Coded
from state.ingest.intervals import SLACK
from state.shard import Shard
from streamer.engine.mapping import Offer

_TOO_LATE = BadValueError("too_late", "the event is older than the model's window")
TOO_MANY_KEYS = BadValueError("too_many_keys", "the key is new, and the shard has max_keys")
_TOO_MANY_TYPES = BadValueError("too_many_types", "the type is new, and the shard has max_types")
_LARGEST_COUNT = 1e12
_NEGATIVE = BadValueError("bad_count", "the count is negative")
_FRACTIONAL = BadValueError("bad_count", "the count is not a whole number")
_ENORMOUS = BadValueError("bad_count", f"the count is over {_LARGEST_COUNT:,.0f}")
_NOT_HELD = BadValueError("too_late", "the interval is older than those that the model holds")
_OVERLAPPING = BadValueError(
    "overlap", "the interval overlaps another of its key and type. Is the model's interval right?"
)


def screen(
    shard: Shard,
    wanted: Input,
    offer: Offer,
    chosen: Bools,
    waiting: Iterable[Coded] = (),
) -> tuple[Coded, Problems]:
    """Encode the `chosen` rows that can be taken. The others are cleared in `chosen`."""
    settings, columns = shard.settings, offer.columns
    refused = {row: problem for row, problem in offer.problems.items() if chosen[row]}
    chosen[list(refused)] = False

    def refuse(rows: Ints, problem: BadValueError) -> None:
        refused.update(dict.fromkeys(rows.tolist(), problem))
        chosen[rows] = False

    def refuse_beyond(room: int, column: str, is_new: Callable[[Ints], Bools]) -> Ints:
        rows, names = np.flatnonzero(chosen), columns[column]
        new = rows[is_new(names.hashes[rows])]
        admitted = names.hashes[names.firsts(new)[: max(room, 0)]]
        return new[~np.isin(names.hashes[new], admitted)]

    refuse(
        np.flatnonzero(chosen & (columns["time"] < shard.head.clock - settings.window)), _TOO_LATE
    )
    if shard.intervals and "value" in columns:
        counts = np.nan_to_num(columns["value"])
        refuse(np.flatnonzero(chosen & (counts < 0)), _NEGATIVE)
        refuse(np.flatnonzero(chosen & (counts % 1 != 0)), _FRACTIONAL)
        refuse(np.flatnonzero(chosen & (counts > _LARGEST_COUNT)), _ENORMOUS)
        dropped = (
            columns["time"] <= shard.head.extent.dropped_until + 2 * SLACK * settings.interval_s
        )
        refuse(np.flatnonzero(chosen & dropped & ~np.isnan(columns["value"])), _NOT_HELD)
    keys, waiting = shard.live.keys, list(waiting)
    parties = [column for column in ("key", "peer") if column in columns]
    if len(keys) + len(parties) * (sum(map(len, waiting)) + len(chosen)) > settings.max_keys:
        coming = np.concatenate([ints([]), *(mentions(part.events)["key"] for part in waiting)])

        def is_new_key(found: Ints) -> Bools:
            return (keys.find(found) == MISSING) & ~np.isin(found, coming)

        for party in parties:
            coming = np.unique(coming[keys.find(coming) == MISSING])
            room = settings.max_keys - len(keys) - len(coming)
            refuse(refuse_beyond(room, party, is_new_key), TOO_MANY_KEYS)
            coming = np.append(coming, columns[party].hashes[chosen])
    if "type" in columns and len(chosen) > (room := settings.max_types - len(shard.encoder.types)):
        refuse(refuse_beyond(room, "type", shard.encoder.is_new_type), _TOO_MANY_TYPES)

    if not chosen.all():
        columns = {name: column[chosen] for name, column in columns.items()}
    coded = shard.encoder.encode(wanted.role, columns, wanted.position)
    if shard.intervals and (overlapping := shard.intervals.claim(coded.events)).any():
        refuse(np.flatnonzero(chosen)[overlapping], _OVERLAPPING)
        coded = coded.take(np.flatnonzero(~overlapping))
    return coded, refused
