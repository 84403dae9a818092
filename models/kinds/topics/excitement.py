"""What the window's posts have yet to set off. It depends on the parameters, so it is a cache."""

import numpy as np

from models.kinds.topics.passes import DecayedSums, Found, Posts, add, forward
from models.kinds.topics.weights import Weights
from models.numerics.arrays import Floats, Ints, floats
from models.numerics.intmap import MISSING
from models.numerics.tables import Table

_ONLY = np.zeros(1, np.int64)


class Excitement:
    def __init__(self, w: Weights, since: float, parts: int) -> None:
        """Exposure is counted from `since` on. `parts` is the length of a post's mix."""
        self.w, f, width = w, w.factors, w.taste.shape[1]
        self._shared = DecayedSums.empty(1, f.rates, w.reach.size)
        self._shared.times[0] = since
        self._feed = DecayedSums.empty(1, w.rates, width)
        self._own, self._own_times = (
            Table.empty(float, (len(f.own_rates) + 1, width)),
            Table.empty(),
        )
        mix = [("time", "f8"), ("topics", "i8", (parts,)), ("shares", "f8", (parts,))]
        self._latest = Table.empty(mix)

    def advance(self, posts: Posts) -> tuple[Found, Floats]:
        """With the exposure `[rate, channel, group, topic]`: what came in and is there no more."""
        found, before = Found.zeros(posts, self.w.factors, authors=False), self._stock()
        forward(posts, self.w.factors, self._own_of(posts.lives), self._shared, found)
        self._note(posts, +1)
        columns, amounts = self._into_groups(posts)
        added = np.bincount(columns.ravel(), amounts.ravel(), self.w.reach.size)
        return found, before + added.reshape(self.w.reach.shape) - self._stock()

    def age(self, until: float) -> Floats:
        before, nothing = self._stock(), np.zeros((1, 0))
        add(self._shared, self.w.factors.rates, _ONLY, floats([until]), _ONLY[None, :0], nothing)
        return before - self._stock()

    def hold(self, posts: Posts, sign: int) -> None:
        """Their `lives` are `MISSING` where the author has been forgotten since."""
        f, (columns, amounts) = self.w.factors, self._into_groups(posts)
        add(self._shared, f.rates, 0 * posts.lives, posts.times, columns, sign * amounts)
        self._note(posts, sign)
        its = posts.take(posts.lives != MISSING)
        add(
            self._own_of(its.lives),
            f.own_rates,
            its.lives,
            its.times,
            its.topics,
            sign * its.shares,
        )

    def forget(self, slots: Ints) -> None:
        own = self._own_of(slots)
        own.counts[slots], own.times[slots], self._latest.rows[slots] = (
            0.0,
            -np.inf,
            (-np.inf, 0, 0),
        )

    def of_authors(self, slots: Ints, rows: Ints, now: float) -> Floats:
        """`[author, rate, topic]`: the children still to come."""
        w, f = self.w, self.w.factors
        children = np.zeros((len(slots), len(w.rates), w.taste.shape[1]))
        drawn = np.einsum("hng,rhgk->nrk", f.target[:, rows], self._offered(now), optimize=True)
        children[:, w.used] = drawn * w.appeal[rows, None]
        own = self._own_of(slots).at(slots, f.own_rates, now)
        children[:, w.own_used] += own * w.own[w.own_used, None]
        return children

    def of_feed(self, now: float) -> Floats:
        """`[rate, topic]`"""
        children = self.recent(now) * self.w.own[:, None]
        children[self.w.used] += (self._offered(now) * self.w.reach).sum(axis=(1, 2))
        return children

    def recent(self, now: float) -> Floats:
        """`[rate, topic]`: everyone's posts, faded."""
        return self._feed.at(_ONLY, self.w.rates, now)[0]

    def latest(self, slots: Ints) -> tuple[Ints, Floats]:
        """The mix of each author's last post, if the window still has it."""
        self._own_of(slots)
        return self._latest.rows["topics"][slots], self._latest.rows["shares"][slots]

    def _offered(self, now: float) -> Floats:
        w = self.w
        state = self._shared.at(_ONLY, w.factors.rates, now).reshape(-1, *w.reach.shape)
        return (state * w.strength.T[w.used, :, None, None]) @ w.factors.between

    def _stock(self) -> Floats:
        counts = self._shared.counts[0]
        return (counts[:-1] + counts[-1]).reshape(-1, *self.w.reach.shape)

    def _into_groups(self, posts: Posts) -> tuple[Ints, Floats]:
        w, (_, rank, width) = self.w, self.w.reach.shape
        groups = posts.channels[:, None] * rank + np.arange(rank)
        lent = posts.shares * w.sway[posts.authors[:, None], posts.topics]
        amounts = w.factors.source[posts.channels, posts.authors][:, :, None] * lent[:, None]
        columns = groups[:, :, None] * width + posts.topics[:, None]
        return columns.reshape(len(lent), -1), amounts.reshape(len(lent), -1)

    def _note(self, posts: Posts, sign: int) -> None:
        add(
            self._feed,
            self.w.rates,
            0 * posts.lives,
            posts.times,
            posts.topics,
            sign * posts.shares,
        )
        self._own_of(posts.lives)
        latest, rows = self._latest.rows, np.flatnonzero(posts.lives != MISSING)
        rows = rows[posts.times[rows] >= latest["time"][posts.lives[rows]]]
        rows = rows[np.argsort(posts.times[rows], kind="stable")]
        slots = posts.lives[rows]
        latest["time"][slots], latest["topics"][slots] = posts.times[rows], posts.topics[rows]
        latest["shares"][slots] = posts.shares[rows] * (sign > 0)

    def _own_of(self, slots: Ints) -> DecayedSums:
        size = int(slots.max(initial=-1)) + 1
        self._own.grow(size)
        self._own_times.grow(size, -np.inf)
        self._latest.grow(size, (-np.inf, 0, 0))
        return DecayedSums(self._own.rows, self._own_times.rows)
