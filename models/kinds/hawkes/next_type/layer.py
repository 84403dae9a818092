"""A softmax over the shortlist, for what a linear process cannot say: "B follows A, not A".

A candidate's score is `features(context) @ weights[:, its class] + traits(candidate) @ shared`.
The busiest types have a class each, and all others share the last.
"""

from dataclasses import dataclass, replace

import numpy as np

from models.kinds.hawkes.contexts import Contexts
from models.kinds.hawkes.next_type.chain import Chain
from models.kinds.hawkes.next_type.features import CHAIN, TRAITS, Design, context_width, inputs
from models.kinds.hawkes.next_type.shortlist import NONE, Shares, Shortlist, shortlist
from models.numerics.arrays import Array, Floats, Ints, require, require_indices
from models.numerics.kernels import kernel

_SHORTLISTED = 32
_TURNOVER = 0.2
_SHIFT = 0.03
"""A layer is stale once this share of events would have to change type to match it."""


@dataclass(frozen=True)
class Training:
    """The window that layers were last trained on, whether or not any came of it."""

    as_of: float
    events: Floats
    """The number of events of each type."""

    def is_stale(self, known: int, events: Floats) -> bool:
        """Test a window with `events` of each type, `known` of which training had seen."""
        then = np.pad(self.events, (0, len(events) - len(self.events)))
        kept = known / max(events.sum(), then.sum())
        shifted = np.abs(events / events.sum() - then / then.sum()).sum() / 2
        return bool(kept < 1 - _TURNOVER or shifted > _SHIFT)


@dataclass(frozen=True)
class Layer:
    """A trained softmax layer, with the Markov chain's counts that its traits need."""

    class_of: Ints
    """Each type's class, with one more entry for unknown types."""
    followers: Ints
    """`[type, few]`: the types that have most often come next, or `NONE`."""
    follower_shares: Floats
    weights: Floats
    shared: Floats
    chain: Chain | None = None
    """A layer that was stored without one has no weight for it in `shared` either."""
    usual_gap_s: float | None = None
    """Between a key's events. A layer that was stored without it has no weights for slopes."""

    def verify(self, types: int, rates: int) -> None:
        known, classes = self.class_of.size, self.weights.shape[-1]
        traits = TRAITS if self.chain else CHAIN
        shape = context_width(classes, rates, slopes=self.usual_gap_s is not None), classes
        require("the layer's usual gap", self.usual_gap_s or 0.0, ())
        require("the layer's weights", self.weights, shape, -np.inf)
        require("the layer's shared weights", self.shared, (traits,), -np.inf)
        shape = known, self.followers.shape[-1]
        require("the layer's shares", self.follower_shares, shape)
        require_indices("the layer's classes", self.class_of, (known,), 0, classes)
        require_indices("the layer's followers", self.followers, shape, NONE, types)
        if not known or self.class_of[-1] != classes - 1:
            raise ValueError("the layer has no class for unknown types")
        if self.chain:
            self.chain.verify(known)

    def recounted(self, chain: Chain) -> "Layer":
        """Keep the weights, and take the counts of a chain with at least as many types."""
        class_of = np.pad(self.class_of, (0, chain.size - len(self.class_of)), "edge")
        followers, shares = chain.usual_followers()
        if np.count_nonzero(chain.events) <= _SHORTLISTED:  # They are all listed anyway.
            followers, shares = followers[:, :0].copy(), shares[:, :0].copy()
        return replace(
            self, class_of=class_of, followers=followers, follower_shares=shares, chain=chain
        )

    def design(
        self, contexts: Contexts, shares: Shares, top: int, without: Ints | None = None
    ) -> tuple[Shortlist, Design]:
        """Build the inputs. In training, the types that came are taken out of the counts."""
        last = np.minimum(contexts.last_types[:, 0], len(self.class_of) - 1)
        following = self.followers[last], self.follower_shares[last]
        if self.chain and without is not None:
            following = self.chain.usual_without(last, *following, without)
        size = max(min(_SHORTLISTED, len(shares.catalogue.loadings) + 1), top)
        listed = shortlist(shares, size, following[0])
        chained = self.chain.chances(last, listed.types, without) if self.chain else listed.chances
        return listed, inputs(contexts, listed, self.class_of, following, chained, self.usual_gap_s)


def next_chances(
    layer: Layer | None, contexts: Contexts, shares: Shares, top: int
) -> tuple[Shortlist, Floats]:
    """Return a shortlist of at least `top` types, and the final chance of each place in it."""
    if layer:
        listed, design = layer.design(contexts, shares, top)
        return listed, softmax(design.features @ layer.weights, *design[1:], layer.shared)
    listed = shortlist(shares, top, np.zeros((len(contexts), 0), np.int64))
    return listed, listed.chances


@kernel
def softmax(by_class: Array, classes: Ints, traits: Array, shared: Floats) -> Floats:
    chances = np.zeros(classes.shape)
    for n in range(len(classes)):
        highest, total = -np.inf, 0.0
        for place in range(classes.shape[1]):
            if classes[n, place] != NONE:
                score = float(by_class[n, classes[n, place]])
                for trait in range(len(shared)):
                    score += traits[n, place, trait] * shared[trait]
                chances[n, place], highest = score, max(highest, score)
        for place in range(classes.shape[1]):
            if classes[n, place] != NONE:
                chances[n, place] = np.exp(max(chances[n, place] - highest, -60.0))
                total += chances[n, place]
        for place in range(classes.shape[1] if total else 0):
            chances[n, place] /= total
    return chances
