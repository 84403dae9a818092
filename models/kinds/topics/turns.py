"""Who posts next: the intensities, corrected by who has posted lately and who follows whom.

A baseline is a mean over the whole window, but authors come and go; and influence of low rank
cannot say that one author answers one other. So the next post's chance is split by its cause, the
baseline or excitation, and each part is shared among the authors by a mixture of these guides:

    the decayed counts of their posts, at each rate; their plain counts; how often each has
    followed the last author; and, for excitation only, their excitation.

The followers lean on the plain counts, the more the more different ones there are (Witten-Bell).
EM fits the mixtures to the window's posts, with each count as it was before the post. The
baselines are no guide, since they have seen those posts and would seem better than they are.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from models.fitting.squarem import converge
from models.kinds.topics.passes import Posts
from models.kinds.topics.weights import Weights
from models.numerics.arrays import Floats, Ints, floats, ratio, require, require_indices
from models.numerics.intmap import numbered
from models.numerics.kernels import decayed, kernel

_COUNTED, _FOLLOWED, _EXCITED = -3, -2, -1
"""The guides that come after the decayed counts."""
_MOST_POSTS, _MOST_PAIRS = 10_000, 20_000
_TOLERANCE, _CYCLES = 0.01, 30
_PRIOR_POSTS = 1.0
"""Assumed for the plain counts and for the excitation, so that no author's chance is zero."""


@dataclass(frozen=True)
class Turns:
    mixtures: Floats
    """`[cause, guide]`, for the baseline and then for excitation. Each row sums to one."""
    pairs: Ints
    """`[pair, 2]`: the rows of an author and of one who posted next, for the commonest pairs."""
    counts: Floats

    @classmethod
    def fitted(cls, w: Weights, posts: Posts) -> Self:
        pairs = np.column_stack([np.append(-1, posts.authors[:-1]), posts.authors])
        firsts, pair = numbered((pairs[:, 0] + 2) << 32 | pairs[:, 1])
        counts = floats(np.bincount(pair))
        commonest = np.argsort(-counts, kind="stable")[:_MOST_PAIRS]
        kept = commonest[firsts[commonest] > 0]  # The first post follows nobody.
        return cls(_mixtures(_joint_chances(w, posts, pair)), pairs[firsts[kept]], counts[kept])

    def chances(self, causes: Floats, counts: Floats, rows: Ints, last: int) -> Floats:
        """Return each author's chance of posting next, after the author in row `last`.

        `causes[author, cause]` are the chances by the intensities. `counts[author, guide]` are the
        decayed and plain counts, and `rows` the authors' rows in the weights.
        """
        after = self.pairs[:, 0] == last
        followed = np.bincount(self.pairs[after, 1], self.counts[after], rows.max() + 1)[rows]
        plain = counts[:, -1] / counts[:, -1].sum()
        guides = np.column_stack([counts, followed + (1 + after.sum()) * plain, causes[:, 1]])
        totals = guides.sum(axis=0)
        shares = np.where(totals > 0, ratio(guides, totals), plain[:, None])
        return shares @ (causes.sum(axis=0) @ self.mixtures)

    def verify(self, authors: int, rates: int) -> None:
        require("mixtures", self.mixtures, (2, rates - _COUNTED))
        require_indices("pairs", self.pairs, (self.counts.size, 2), 0, authors)
        require("counts", self.counts, (self.counts.size,))


def _joint_chances(w: Weights, posts: Posts, pair: Ints) -> Floats:
    """`[post, cause, guide]`: the cause's chance times the guide's for the post's author.

    It covers the latest posts, but for authors' first ones. Appeal is averaged over the topics.
    """
    f, skipped = w.factors, max(len(pair) - _MOST_POSTS, 0)
    guides = _counted_shares(posts.times, posts.authors, pair, w.rates, skipped)
    latest = posts.take(slice(skipped, None))
    channels, authors, topics = latest.channels, latest.authors, latest.topics
    swayed = latest.shares * w.sway[authors[:, None], topics]
    reached = np.einsum("en,eng->eg", swayed, w.offspring[channels[:, None], :, topics])
    drawn = f.target * w.appeal.mean(axis=1)[:, None]
    drawn = floats(ratio(drawn, drawn.sum(axis=1, keepdims=True)))
    children = floats(reached * f.source[channels, authors])
    its, of_all = _excitation(latest, children, drawn, floats(w.strength), w.own, w.rates)
    guides[:, _EXCITED] = ratio(its, of_all)
    baseline = ((w.sizes * w.baseline) @ w.seasons)[latest.seasons]
    causes = np.column_stack([baseline, of_all]) / (baseline + of_all)[:, None]
    joint = causes[:, :, None] * guides[:, None]
    joint[:, 0, _EXCITED] = 0.0
    return joint[guides[:, _COUNTED] > 0]


def _mixtures(joint: Floats) -> Floats:
    prior = np.zeros(joint.shape[1:])
    prior[:, _COUNTED] = prior[1, _EXCITED] = _PRIOR_POSTS
    flat, assumed = joint.reshape(len(joint), prior.size), prior.ravel()

    def normalised(weights: Floats) -> Floats:
        by_cause = weights.reshape(prior.shape)
        return (by_cause / by_cause.sum(axis=1, keepdims=True)).ravel()

    def step(weights: Floats) -> tuple[float, Floats]:
        weights = normalised(weights)
        chances = flat @ weights
        value = np.log(chances).sum() + assumed @ np.log(weights.clip(1e-300))
        return float(value), normalised(weights * ((1 / chances) @ flat) + assumed)

    start = normalised(np.ones(prior.size))
    return converge(step, start, _TOLERANCE, _CYCLES)[1].reshape(prior.shape)


@kernel
def _counted_shares(times: Floats, authors: Ints, pair: Ints, rates: Floats, first: int) -> Floats:
    """`[post, guide]` from post `first` on: its author's share as of the post before."""
    size, count = authors.max() + 1, len(rates)
    shares = np.zeros((len(times) - first, count - _COUNTED))
    recent, of_all, latest = np.zeros((size, count)), np.zeros(count), np.full(size, times[0])
    posted, followers, followed = np.zeros(size), np.ones(size), np.zeros(pair.max() + 1)
    for e in range(len(times)):
        i, last = authors[e], max(e - 1, 0)
        if e >= max(first, 1):
            row = shares[e - first]
            turns, kinds = posted[authors[last]] - 1, followers[authors[last]]
            for r in range(count):
                row[r] = recent[i, r] * decayed(rates[r] * abs(times[last] - latest[i])) / of_all[r]
            row[_COUNTED] = posted[i] / e
            row[_FOLLOWED] = (followed[pair[e]] + kinds * row[_COUNTED]) / (turns + kinds)
        for r in range(count):
            recent[i, r] = recent[i, r] * decayed(rates[r] * abs(times[e] - latest[i])) + 1
            of_all[r] = of_all[r] * decayed(rates[r] * abs(times[e] - times[last])) + 1
        latest[i] = times[e]
        posted[i] += 1
        followers[authors[last]] += e > 0 and followed[pair[e]] == 0
        followed[pair[e]] += 1
    return shares


@kernel
def _excitation(
    posts: Posts, children: Floats, drawn: Floats, strength: Floats, own: Floats, rates: Floats
) -> tuple[Floats, Floats]:
    """Return the excited intensity of each post's author just before it, and of all authors.

    A post has `children[post, group]`, of which an author gets `drawn[channel, author, group]`.
    """
    times, authors, (count, size, rank) = posts.times, posts.authors, drawn.shape
    its, of_all = np.zeros(len(times)), np.zeros(len(times))
    for r in range(len(rates)):
        shared, recent, everyone = np.zeros((count, rank)), np.zeros(size), 0.0
        latest = np.full(size, times[0])
        for e in range(len(times)):
            i, left = authors[e], decayed(rates[r] * abs(times[e] - times[max(e - 1, 0)]))
            recent[i] *= decayed(rates[r] * abs(times[e] - latest[i]))
            its[e] += rates[r] * own[r] * recent[i]
            of_all[e] += rates[r] * own[r] * everyone * left
            for h in range(count):
                for g in range(rank):
                    shared[h, g] *= left
                    its[e] += rates[r] * shared[h, g] * drawn[h, i, g]
                    of_all[e] += rates[r] * shared[h, g]
            for g in range(rank):
                shared[posts.channels[e], g] += strength[posts.channels[e], r] * children[e, g]
            recent[i], latest[i], everyone = recent[i] + 1, times[e], everyone * left + 1
    return its, of_all
