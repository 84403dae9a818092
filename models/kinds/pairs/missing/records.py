"""Describes incomplete messages and their ranked candidates as JSON data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from models.core.events import Events, names_of
from models.kinds.pairs.missing.evidence import UNKNOWN, Evidence, Guesses
from models.kinds.pairs.missing.methods import METHODS, Method
from models.kinds.pairs.parameters import Parameters
from models.numerics.arrays import Array, Ints, ratio

_AT_ONCE = 500
"""How many consecutive incomplete messages are weighed together."""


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
            ends = names[guesses.senders[best]], names[guesses.receivers[best]]
            ranked = list(zip(*ends, shares[best].round(6).tolist(), strict=True))
            record = _record(names, evidence.senders[message], evidence.receivers[message], ranked)
            records.append({"time": float(evidence.times[message])} | record)
    return records


def _record(
    names: Array, sender: int, receiver: int, ranked: list[tuple[str, str, float]]
) -> dict[str, Any]:
    if receiver != UNKNOWN:
        candidates = [{"name": name, "probability": share} for name, _, share in ranked]
        return {"target": "sender", "receiver": names[receiver], "candidates": candidates}
    if sender != UNKNOWN:
        candidates = [{"name": name, "probability": share} for _, name, share in ranked]
        return {"target": "receiver", "sender": names[sender], "candidates": candidates}
    candidates = [{"sender": s, "receiver": r, "probability": share} for s, r, share in ranked]
    return {"target": "pair", "candidates": candidates}
