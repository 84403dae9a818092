"""The log-likelihood of a window's posts. Author i posts on topic k and network n at the intensity

    presence[i, n] * (baseline[i] * seasons[i, t] * taste[i, k] + own . x[i, k](t))
    + appeal[i, k] * sum over earlier posts (at time s, by j, on topic c and network m) of
        (target[i] . source[j]) * sway[j, c] * between[c, k] * crossing[m, n] * kernel[n] . d(t - s)

    log-likelihood = sum over posts and their topics of share * log(intensity) - compensator

The names are fields of `Weights`, and a dot sums over rates or groups. d(age) is rates *
exp(-rates * age), and x[i, k] sums d over i's own earlier posts on k. The compensator integrates
all intensities over the window. A post with a mix of topics counts for each by its share.

See Pinto, Chahed and Altman (2016): the intensity is in §2.4 and §2.5, and the likelihood in the
proof of Lemma 1. Their J = FG (§3.1) is `target` and `source`, B is `between` and S is `crossing`.
`sway` is from §2.2 and `appeal` is H of §2.3. Unlike there, time is not binned, the baseline is a
product, `own` is added, and mixed posts have an intensity per topic (equation 6: one per author).
"""

from collections.abc import Sequence

import numpy as np
import scipy

from models.core.events import History, joined
from models.kinds.topics.parameters import Parameters
from models.kinds.topics.passes import DecayedSums, ForwardResult, backward, forward
from models.kinds.topics.weights import Weights
from models.numerics.arrays import Floats, Ints, floats, ints, sum_rows


class JoinedHistories:
    """The posts of several histories, end to end. Each history starts with no excitation."""

    def __init__(self, p: Parameters, histories: Sequence[History]) -> None:
        self.spans: list[tuple[slice, float, float]] = []
        """Each history's rows, start and end."""
        parts, types = [], list[str]()
        for history in histories:
            events = history.batch.events.copy()
            events["type"] += len(types)
            first = self.spans[-1][0].stop if self.spans else 0
            self.spans.append((slice(first, first + len(events)), history.start, history.end))
            parts.append(events)
            types += history.types
        self.events, self.topic_rows = joined(parts), p.topic_rows(types)
        self.lives = np.concatenate([history.batch.slot for history in histories])


class Likelihood:
    """Prepares a window's posts once, so that each pass over them is cheap."""

    def __init__(
        self, p: Parameters, window: JoinedHistories, zone: str, mixes: tuple[Ints, Floats] | None
    ) -> None:
        mixes = mixes or p.mixes(window.events, window.topic_rows)
        self.posts = posts = p.posts(window.events, window.lives, mixes, zone)
        w, spans = p.weights, window.spans
        self.seconds = np.sum([p.season_seconds(zone, a, b) for _, a, b in spans], axis=0)
        """The window's length, by season."""
        self._parts = [(rows, posts.take(rows)) for rows, *_ in spans]
        left_s = np.concatenate([end - posts.times[rows] for rows, _, end in spans])
        self.kernel_mass = -np.expm1(-np.outer(left_s, w.rates))
        """`[post, rate]`: the share of each post's kernel that lies within the window."""
        shape = len(w.strength), *w.taste.shape
        parts = posts.channels[:, None], posts.authors[:, None], posts.topics
        cells, which = np.unique(np.ravel_multi_index(parts, shape).ravel(), return_inverse=True)
        self.cells = tuple(map(ints, np.unravel_index(cells, shape)))
        """The combinations of channel, author and topic that occur."""
        owners = np.repeat(np.arange(len(left_s)), posts.topics.shape[1])
        entries = posts.shares.ravel(), (which, owners)
        by_cell = scipy.sparse.csr_array(entries, (len(cells), len(left_s)))
        self.exposed, self.posted = floats(by_cell @ self.kernel_mass), floats(by_cell.sum(axis=1))
        self.own_exposure = self.kernel_mass.sum(axis=0)

    def into_groups(self, w: Weights, by_cell: Floats) -> Floats:
        """Sum amounts by cell into `[channel, group, topic]`, weighted by `sway` and `source`."""
        (channels, authors, topics), (count, _, width) = self.cells, w.reach.shape
        amounts = (by_cell * w.sway[authors, topics])[:, None] * w.factors.source[channels, authors]
        sums = sum_rows(channels * width + topics, amounts, count * width)
        return sums.reshape(count, width, w.rank).swapaxes(1, 2)

    def exposure(self, w: Weights) -> Floats:
        """Return the exposure `[rate, channel, group, topic]`, for the rates in use."""
        return np.array([self.into_groups(w, self.exposed[:, r]) for r in w.used])

    def compensator(self, w: Weights) -> float:
        direct = (w.sizes * w.baseline) @ w.seasons @ self.seconds + w.own @ self.own_exposure
        exposed = (self.exposed * w.strength[self.cells[0]]).sum(axis=1)
        return float(direct + (self.into_groups(w, exposed) * w.offspring).sum())

    def forward(self, w: Weights, *, topics: bool = False) -> tuple[float, ForwardResult]:
        """Return the log-likelihood and expected counts. `topics` adds the intensities."""
        f, value = w.factors, -self.compensator(w)
        found = ForwardResult.zeros(self.posts, f, authors=True, topics=topics)
        for rows, posts in self._parts:
            own = DecayedSums.empty(posts.lives.max(initial=0) + 1, f.own_rates, w.taste.shape[1])
            by_post = {n: getattr(found, n)[rows] for n in ("causes", "inverses", "intensities")}
            shared = DecayedSums.empty(1, f.rates, w.reach.size)
            value += forward(posts, f, own, shared, found._replace(**by_post))
        return value, found

    def backward(self, w: Weights, found: ForwardResult) -> tuple[Floats, Floats, Floats]:
        """Return the expected children by `source`, by `sway`, and by post and topic."""
        lifts = np.zeros_like(found.intensities)
        parts = [
            backward(posts, w.factors, found.inverses[rows], lifts[rows])
            for rows, posts in self._parts
        ]
        by_source, by_sway = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        return by_source, by_sway, lifts
