"""The excitation that the window's posts have left: a cache, as it depends on the weights."""

import numpy as np

from models.kinds.topics.passes import DecayedSums, ForwardResult, Posts, add, forward
from models.kinds.topics.weights import Weights
from models.numerics.arrays import Floats, Ints, floats
from models.numerics.intmap import MISSING
from models.numerics.tables import Table

ROW_0 = np.zeros(1, np.int64)
_NO_POST = -np.inf, 0, 0


class ExcitationCache:
    def __init__(self, w: Weights, since: float, parts: int) -> None:
        """Exposure is counted from `since` on. `parts` is the length of a post's mix."""
        self.w, width = w, w.taste.shape[1]
        self._shared = DecayedSums.empty(1, w.factors.rates, w.reach.size)
        self._shared.times[0] = since
        self._feed = DecayedSums.empty(1, w.rates, width)
        self._own, self._own_times = Table.empty(float, (len(w.own_used) + 1, width)), Table.empty()
        mix = [("time", "f8"), ("topics", "i8", (parts,)), ("shares", "f8", (parts,))]
        self._latest = Table.empty(mix)

    def advance(self, posts: Posts) -> tuple[ForwardResult, Floats]:
        """Add posts. Return expected counts, and exposure `[rate, channel, group, topic]`."""
        found, before = ForwardResult.zeros(posts, self.w.factors, authors=False), self._remaining()
        forward(posts, self.w.factors, self._own_sums(posts.lives), self._shared, found)
        self._record(posts, +1)
        columns, amounts = self._into_groups(posts)
        added = np.bincount(columns.ravel(), amounts.ravel(), self.w.reach.size)
        return found, before + added.reshape(self.w.reach.shape) - self._remaining()

    def age(self, until: float) -> Floats:
        """Decay the shared state. What decays away is exposure, which is returned."""
        before = self._remaining()
        add(self._shared, ROW_0, floats([until]), np.zeros((1, 0), np.int64), np.zeros((1, 0)))
        return before - self._remaining()

    def hold(self, posts: Posts, sign: int) -> None:
        """Count earlier posts in (+1) or out (-1). A forgotten author's life is `MISSING`."""
        columns, amounts = self._into_groups(posts)
        add(self._shared, 0 * posts.lives, posts.times, columns, sign * amounts)
        live = posts.take(posts.lives != MISSING)
        add(self._own_sums(live.lives), live.lives, live.times, live.topics, sign * live.shares)
        self._record(posts, sign)

    def forget(self, slots: Ints) -> None:
        own = self._own_sums(slots)
        own.counts[slots], own.times[slots] = 0.0, -np.inf
        self._latest.rows[slots] = _NO_POST

    def of_authors(self, slots: Ints, rows: Ints, now: float) -> Floats:
        """Return the children still to come, `[author, rate, topic]`."""
        w, f = self.w, self.w.factors
        children = np.zeros((len(slots), len(w.rates), w.taste.shape[1]))
        drawn = np.einsum("hng,rhgk->nrk", f.target[:, rows], self._by_group(now), optimize=True)
        children[:, w.used] = drawn * w.appeal[rows, None]
        own = self._own_sums(slots).at(slots, now)
        children[:, w.own_used] += own * w.own[w.own_used, None]
        return children

    def of_feed(self, now: float) -> Floats:
        """Return the children still to come from all authors, `[rate, topic]`."""
        children = self.recent(now) * self.w.own[:, None]
        children[self.w.used] += (self._by_group(now) * self.w.reach).sum(axis=(1, 2))
        return children

    def recent(self, now: float) -> Floats:
        """Return the decayed counts of everyone's posts, `[rate, topic]`."""
        return self._feed.at(ROW_0, now)[0]

    def latest(self, slots: Ints) -> tuple[Ints, Floats]:
        """Return the mix of each author's last post, if the window still has it."""
        self._own_sums(slots)
        return self._latest.rows["topics"][slots], self._latest.rows["shares"][slots]

    def _by_group(self, now: float) -> Floats:
        w = self.w
        state = self._shared.at(ROW_0, now).reshape(-1, *w.reach.shape)
        return (state * w.strength.T[w.used, :, None, None]) @ w.factors.between

    def _remaining(self) -> Floats:
        counts = self._shared.counts[0]
        return (counts[:-1] + counts[-1]).reshape(-1, *self.w.reach.shape)

    def _into_groups(self, posts: Posts) -> tuple[Ints, Floats]:
        w, (_, rank, width) = self.w, self.w.reach.shape
        groups = posts.channels[:, None] * rank + np.arange(rank)
        swayed = posts.shares * w.sway[posts.authors[:, None], posts.topics]
        amounts = w.factors.source[posts.channels, posts.authors][:, :, None] * swayed[:, None]
        columns = groups[:, :, None] * width + posts.topics[:, None]
        return columns.reshape(len(swayed), -1), amounts.reshape(len(swayed), -1)

    def _record(self, posts: Posts, sign: int) -> None:
        """Update the feed's counts and each author's latest post."""
        add(self._feed, 0 * posts.lives, posts.times, posts.topics, sign * posts.shares)
        self._own_sums(posts.lives)
        latest, rows = self._latest.rows, np.flatnonzero(posts.lives != MISSING)
        rows = rows[posts.times[rows] >= latest["time"][posts.lives[rows]]]
        rows = rows[np.argsort(posts.times[rows], kind="stable")]
        slots = posts.lives[rows]
        latest["time"][slots], latest["topics"][slots] = posts.times[rows], posts.topics[rows]
        latest["shares"][slots] = posts.shares[rows] * (sign > 0)

    def _own_sums(self, slots: Ints) -> DecayedSums:
        """Return the authors' own counts, after growing all their tables to hold `slots`."""
        size = int(slots.max(initial=-1)) + 1
        self._own.grow(size)
        self._own_times.grow(size, -np.inf)
        self._latest.grow(size, _NO_POST)
        return DecayedSums(self._own.rows, self._own_times.rows, self.w.factors.own_rates)
