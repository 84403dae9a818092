"""Accelerated MM over a window's posts. These are Pinto's multiplicative updates without bins."""

from dataclasses import replace

import numpy as np

from models.fitting.priors import Peers
from models.fitting.squarem import converge_parts
from models.kinds.topics.graphs import Penalty
from models.kinds.topics.likelihood import Likelihood
from models.kinds.topics.passes import BASELINE, OTHERS, OWN, Found
from models.kinds.topics.update import BETWEEN, Counts, with_strengths
from models.kinds.topics.weights import BY_AUTHOR, Weights
from models.numerics.arrays import Floats, Ints, floats, ratio, sum_by, sum_rows

_TOLERANCE = 1e-4
"""Log-likelihood per post and cycle."""
_PRICE_OF_A_RATE = 4.0
_MOVING = *BY_AUTHOR, "own", "target", "source", "between", "crossing", "kernel"
_BASELINES, _TARGETS, _SOURCES = Peers(0, events=0.5), Peers(2, events=0.5), Peers(2, events=1.0)
_PRIOR_POSTS = {"taste": 2.0, "presence": 1.0, "seasons": 10.0, "appeal": 3.0, "sway": 1.0}
"""How strongly an author is drawn to the ways of all."""


class Ascent:
    def __init__(self, likelihood: Likelihood, w: Weights, penalty: Penalty, sways: bool) -> None:
        self.likelihood, self._penalty, self._sways = likelihood, penalty, sways
        posts, seconds = likelihood.posts, likelihood.seconds + 1e-9
        self._seconds = seconds.sum() + 1 + 3_600 / (1 + len(posts.times)) ** 2
        self._time_shares = seconds / seconds.sum()
        self._columns = {
            "taste": posts.topics,
            "presence": posts.networks[:, None],
            "seasons": posts.seasons[:, None],
        }
        self.usual: dict[str, Floats] = {}
        for name, columns in self._columns.items():
            counts = self._by_author(getattr(w, name), columns, posts.shares).sum(axis=0) + 0.5
            if name == "seasons":  # One that the window lacks is taken to be average.
                counts *= self._time_shares / (len(posts.times) * self._time_shares + 0.5)
            self.usual[name] = counts / counts.sum()

    def converged(self, w: Weights, cycles: int) -> Weights:
        tolerance = _TOLERANCE * len(self.likelihood.posts.times)
        return converge_parts(self.step, w, _MOVING, tolerance, cycles)

    def simplified(self, w: Weights) -> Weights:
        """Without slow rates that explain no more than the baseline would. MM is slow to see it."""
        value = self.step(w)[0]
        for name in "own", "kernel":
            while len(used := w.own_used if name == "own" else w.used) > 1:
                kept = getattr(w, name) * (np.arange(len(w.rates)) != used[-1])
                fewer = self.converged(replace(w, **{name: kept}), 1)
                if (tried := self.step(fewer)[0]) < value - _PRICE_OF_A_RATE:
                    break
                w, value = fewer, tried
        return w

    def step(self, w: Weights) -> tuple[float, Weights]:
        """The graph's penalty shapes the factors. The strengths come last, and so escape it."""
        window = self.likelihood
        value, found = window.forward(w)
        value += self._log_prior(w) - self._penalty.value(w)
        by_source, by_sway, _ = window.backward(w, found)
        w = self._with_sources(self._with_targets(w, found), by_source, by_sway)
        counts = Counts(found.own, found.caused, found.between)
        w = with_strengths(w, counts, window.own_exposure, window.exposure(w))
        return value, self._with_baselines(w, found)

    def _with_baselines(self, w: Weights, found: Found) -> Weights:
        steady, authors = found.causes[..., BASELINE], self.likelihood.posts.authors
        counts = {"taste": steady, "seasons": steady, "presence": steady + found.causes[..., OWN]}
        shares = {}
        for name, columns in self._columns.items():
            posts = self._by_author(getattr(w, name), columns, counts[name])
            posts += _PRIOR_POSTS[name] * self.usual[name]
            shares[name] = posts / posts.sum(axis=1, keepdims=True)
        shares["seasons"] /= self._time_shares
        caused = sum_by(authors, steady.sum(axis=1), len(w.baseline))
        baseline = _BASELINES.stepped(w.baseline, caused, np.full(1, self._seconds))
        return replace(w, baseline=baseline, **shares)

    def _with_targets(self, w: Weights, found: Found) -> Weights:
        window = self.likelihood
        exposed = (window.exposed * w.strength[window.cells[0]]).sum(axis=1)
        offered = window.into_groups(w, exposed) @ w.factors.between
        exposure = w.appeal @ offered.swapaxes(1, 2) + self._penalty.by_target(w)
        target = _TARGETS.stepped(
            w.target, *(w.pooled(x, w.target) for x in (found.target, exposure))
        )
        counts = self._by_author(w.appeal, window.posts.topics, found.causes[..., OTHERS])
        exposure = (w.by_channel(target) @ offered).sum(axis=0)
        appeal = (counts + _PRIOR_POSTS["appeal"]) / (exposure + _PRIOR_POSTS["appeal"])
        totals = target.sum(axis=2, keepdims=True)
        return replace(w, target=target / totals, source=w.source * totals, appeal=appeal)

    def _with_sources(self, w: Weights, by_source: Floats, by_sway: Floats) -> Weights:
        channels, authors, topics = self.likelihood.cells
        exposed = (self.likelihood.exposed * w.strength[channels]).sum(axis=1)
        reached = floats(exposed[:, None] * w.offspring[channels, :, topics])
        rows, size = channels * len(w.sway) + authors, by_source[..., 0].size
        exposure = sum_rows(rows, reached * w.sway[authors, topics][:, None], size)
        exposure = exposure.reshape(by_source.shape) + self._penalty.by_source(w)
        source = _SOURCES.stepped(w.source, *(w.pooled(x, w.source) for x in (by_source, exposure)))
        if self._sways:
            expected = (reached * w.by_channel(source)[channels, authors]).sum(axis=1)
            np.add.at(exposure := np.zeros_like(w.sway), (authors, topics), expected)
            w = replace(
                w, sway=(by_sway + _PRIOR_POSTS["sway"]) / (exposure + _PRIOR_POSTS["sway"])
            )
        scale = source.sum(axis=-1).mean()
        return replace(w, source=source / scale, crossing=w.crossing * scale)

    def _by_author(self, like: Floats, columns: Ints, amounts: Floats) -> Floats:
        cells = self.likelihood.posts.authors[:, None] * like.shape[1] + columns
        cells = np.broadcast_to(cells, amounts.shape).ravel()
        return sum_by(cells, amounts.ravel(), like.size).reshape(like.shape)

    def _log_prior(self, w: Weights) -> float:
        total = _BASELINES.log_prior(w.baseline) + BETWEEN.log_prior(w.between)
        total += _TARGETS.log_prior(w.target) + _SOURCES.log_prior(w.source)
        for name, strength in _PRIOR_POSTS.items():
            weights = getattr(w, name)
            usual = self.usual.get(name)
            logs = np.log(weights) - weights if usual is None else np.log(weights) @ usual
            total += strength * float(logs.sum())
        return total


def pruned(w: Weights, least: float) -> Weights:
    """Without the rates that have less than that share of their kernel."""
    own = w.own * (w.own >= least * w.own.sum())
    kernel = w.kernel * (w.kernel >= least).any(axis=0)
    return replace(w, own=own, kernel=ratio(kernel, kernel.sum(axis=1, keepdims=True)))
