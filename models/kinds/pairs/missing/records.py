"""Incomplete messages with their ranked candidates, as JSON data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from models.core.events import Events, names_of
from models.kinds.pairs.missing.evidence import UNKNOWN, Evidence, Guesses
from models.kinds.pairs.missing.methods import METHODS, Method
from models.kinds.pairs.parameters import Parameters
from models.numerics.arrays import Ints, ratio

_AT_ONCE = 500
"""So many neighbours in time are weighed together."""


def attributed(
    p: Parameters, method: Method, events: Events, rows: Ints, known: Sequence[str], top: int
) -> list[dict[str, Any]]:
    if not len(rows):
        return []
    evidence, records = Evidence(p, events), []
    names = np.array(names_of(evidence.keys, known), object)
    for messages in np.array_split(rows, -(-len(rows) // _AT_ONCE)):
        guesses = evidence.guesses(messages)
        named = (names[guesses.senders] != "") & (names[guesses.receivers] != "")
        guesses = Guesses(*(column[named] for column in guesses))
        weights = METHODS[method](evidence, guesses) if named.any() else np.zeros(0)
        shares = ratio(weights, np.bincount(guesses.messages, weights)[guesses.messages])
        order = np.lexsort((-shares, guesses.messages))
        spans = np.searchsorted(guesses.messages, [messages, messages + 1]).T
        for message, (start, end) in zip(messages, spans, strict=True):
            best = order[start:end][:top]
            best = best[shares[best] > 0]
            ranked = zip(
                names[guesses.senders[best]],
                names[guesses.receivers[best]],
                shares[best].round(6).tolist(),
                strict=True,
            )
            sender, receiver = evidence.senders[message], evidence.receivers[message]
            record = _record(
                None if sender == UNKNOWN else names[sender],
                None if receiver == UNKNOWN else names[receiver],
                list(ranked),
            )
            records.append({"time": float(evidence.times[message])} | record)
    return records


def _record(
    sender: str | None, receiver: str | None, ranked: list[tuple[str, str, float]]
) -> dict[str, Any]:
    if receiver is not None:
        candidates = [{"name": name, "probability": share} for name, _, share in ranked]
        return {"target": "sender", "receiver": receiver, "candidates": candidates}
    if sender is not None:
        candidates = [{"name": name, "probability": share} for _, name, share in ranked]
        return {"target": "receiver", "sender": sender, "candidates": candidates}
    fields = "sender", "receiver", "probability"
    return {
        "target": "pair",
        "candidates": [dict(zip(fields, each, strict=True)) for each in ranked],
    }
