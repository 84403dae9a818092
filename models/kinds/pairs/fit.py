"""Refits a `pairs` model by accelerated MM, choosing the blocks and the kernel's shape."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from models.core.errors import NothingToLearnError
from models.core.events import History, names_of
from models.fitting.grouping import Founding, Labels
from models.fitting.shapes import first_shapes
from models.kinds.pairs.ascent import Ascent
from models.kinds.pairs.bayes import sampled
from models.kinds.pairs.blocks import Blocks
from models.kinds.pairs.membership import BlockModel
from models.kinds.pairs.messages import Messages
from models.kinds.pairs.parameters import ROUTES, SELF, Parameters

if TYPE_CHECKING:
    from models.kinds.pairs.settings import PairsSettings

_ROUNDS = 3
_COLD_SHARE = 0.02
"""How much of the cold start's weights a warm start gets, since MM cannot move a zero."""


def fit(last: Parameters, settings: "PairsSettings", histories: Sequence[History]) -> Parameters:
    if not any(len(history.batch.slot) for history in histories):
        raise NothingToLearnError
    messages = Messages(last.rates, settings.key_ttl, histories, last.keys[:0])
    recipe = f"{settings.groups} {settings.routes} {settings.activity} {settings.kernel_form}"
    recipe += f" {settings.method}"
    founding = Founding(max(h.end for h in histories), len(messages), len(messages.keys), recipe)
    ascent = Ascent(messages, BlockModel(settings.activity))
    names = names_of(messages.keys, histories[-1].members)
    p = replace(_cold_start(messages, settings), members=names, founding=founding)
    if last.founding and not last.founding.is_stale(founding, settings.window):
        blocks = last.blocks.take(last.rows(p.keys))
        weights = last.weights + _COLD_SHARE * (0 if last.shape else p.weights)
        p = replace(last, keys=p.keys, members=names, blocks=blocks, weights=weights, credible=None)
    else:
        p = ascent.converged(_shaped(ascent, p, settings) if settings.has_shapes else p)
        p = replace(p, blocks=ascent.grouped(p, settings.groups))
    for _ in range(_ROUNDS):
        p = ascent.converged(replace(p, blocks=ascent.swept(p.blocks, ascent.tallies(p))))
    if settings.method == "bayes":
        p = sampled(p, messages, settings.routes, settings.activity, settings.draws)
    return p if p.founding is last.founding else replace(p, labels=_labels(last, p))


def _cold_start(messages: Messages, settings: "PairsSettings") -> Parameters:
    rates, members, routes = settings.rates, len(messages.keys), settings.routes
    weights = np.zeros((len(ROUTES), len(rates)))
    weights[routes] = 0.5 / max(len(routes), 1) / len(rates)
    rate = len(messages) / 2 / (messages.seconds + 1) / members**2
    blocks = replace(Blocks.alike(members, rate), loops=np.full(members + 1, rate))
    return Parameters(messages.keys, (), blocks, rates, weights)


def _shaped(ascent: Ascent, p: Parameters, settings: "PairsSettings") -> Parameters:
    """Return `p` with the likeliest of a few initial shapes."""
    p = ascent.step(p)[1]
    habit = float(p.sizes[SELF]) / 2 if settings.method == "likelihood" else 0.0
    shapes = first_shapes(settings.kernel_form, (1 / p.rates[1::2]).tolist())
    tried = (ascent.step(ascent.step(p.shaped(shape, habit=habit))[1])[1] for shape in shapes)
    return max(tried, key=lambda q: ascent.messages.explained(q)[0])


def _labels(last: Parameters, p: Parameters) -> Labels:
    shared = np.zeros((len(last.labels.numbers), len(p.blocks.between)))
    rows = last.rows(p.keys)
    known = rows < len(last.keys)
    np.add.at(shared, (last.blocks.block[rows[known]], p.blocks.block[:-1][known]), 1.0)
    return last.labels.matched(shared)
