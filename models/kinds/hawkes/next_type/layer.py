"""A softmax over the shortlist, for what a linear process cannot say: "B follows A, not A".

A candidate's score is `features(context) @ weights[:, its class] + traits(candidate) @ shared`.
The busiest types have a class each, and all others share the last.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from models.kinds.hawkes.contexts import Contexts
from models.kinds.hawkes.next_type.features import (
    TRAITS,
    candidate_classes,
    candidate_traits,
    context_features,
    context_width,
)
from models.kinds.hawkes.next_type.shortlist import NONE, Catalogue, Shares, Shortlist, shortlist
from models.numerics.arrays import Array, Floats, Ints, require, require_indices
from models.numerics.kernels import kernel

_SHORTLISTED = 32
_TURNOVER = 0.2
_SHIFT = 0.03
"""The share of events that would have to change type."""


class Design(NamedTuple):
    features: Array
    classes: Ints
    traits: Array


@dataclass(frozen=True)
class Training:
    """The window that layers were last trained on, whether or not any came of it."""

    as_of: float
    events: Floats
    """By type."""

    def is_stale(self, known: int, events: Floats) -> bool:
        """For a window with so many `events` of each type, of which it has `known` some."""
        then = np.pad(self.events, (0, len(events) - len(self.events)))
        kept = known / max(events.sum(), then.sum())
        shifted = np.abs(events / events.sum() - then / then.sum()).sum() / 2
        return bool(kept < 1 - _TURNOVER or shifted > _SHIFT)


@dataclass(frozen=True)
class Layer:
    class_of: Ints
    """By type, with one more entry for unknown types."""
    followers: Ints
    """`[type, few]`: the types that have most often come next, or `NONE`."""
    follower_shares: Floats
    weights: Floats
    shared: Floats

    def verify(self, types: int, rates: int) -> None:
        known, classes = self.class_of.size, self.weights.shape[-1]
        require(
            "the layer's weights", self.weights, (context_width(classes, rates), classes), -np.inf
        )
        require("the layer's shared weights", self.shared, (TRAITS,), -np.inf)
        require("the layer's shares", self.follower_shares, (known, self.followers.shape[-1]))
        require_indices("the layer's classes", self.class_of, (known,), 0, classes)
        require_indices(
            "the layer's followers", self.followers, self.follower_shares.shape, NONE, types
        )
        if not known or self.class_of[-1] != classes - 1:
            raise ValueError("the layer has no class for unknown types")

    def following(self, contexts: Contexts) -> tuple[Ints, Floats]:
        rows = np.minimum(contexts.last_types[:, 0], len(self.class_of) - 1)
        return self.followers[rows], self.follower_shares[rows]

    def design(
        self,
        contexts: Contexts,
        shares: Shares,
        catalogue: Catalogue,
        top: int,
        following: tuple[Ints, Floats],
    ) -> tuple[Shortlist, Design]:
        size = max(min(_SHORTLISTED, len(catalogue.pull) + 1), top)
        listed = shortlist(shares, catalogue, size, following[0])
        return listed, Design(
            context_features(contexts, self.class_of),
            candidate_classes(listed, self.class_of),
            candidate_traits(listed, contexts.last_types, *following),
        )

    def corrected(
        self, contexts: Contexts, shares: Shares, catalogue: Catalogue, top: int
    ) -> tuple[Shortlist, Floats]:
        listed, design = self.design(contexts, shares, catalogue, top, self.following(contexts))
        return listed, softmax(design.features @ self.weights, *design[1:], self.shared)


def next_chances(
    layer: Layer | None, contexts: Contexts, shares: Shares, catalogue: Catalogue, top: int
) -> tuple[Shortlist, Floats]:
    """A shortlist of at least `top` types, and the final chance of each place in it."""
    if layer:
        return layer.corrected(contexts, shares, catalogue, top)
    listed = shortlist(shares, catalogue, top, np.zeros((len(contexts), 0), np.int64))
    return listed, listed.chances


@kernel
def softmax(by_class: Array, classes: Ints, traits: Array, shared: Floats) -> Floats:
    chances = np.zeros(classes.shape)
    for n in range(len(classes)):
        highest, total = -np.inf, 0.0
        for place in range(classes.shape[1]):
            if classes[n, place] != NONE:
                score = float(by_class[n, classes[n, place]])
                for trait in range(TRAITS):
                    score += traits[n, place, trait] * shared[trait]
                chances[n, place], highest = score, max(highest, score)
        for place in range(classes.shape[1]):
            if classes[n, place] != NONE:
                chances[n, place] = np.exp(max(chances[n, place] - highest, -60.0))
                total += chances[n, place]
        for place in range(classes.shape[1] if total else 0):
            chances[n, place] /= total
    return chances
