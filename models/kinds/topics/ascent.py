"""Maximises the posterior by accelerated MM: Pinto's updates (equation 4) without time bins."""

from dataclasses import replace

import numpy as np

from models.fitting.priors import Peers
from models.fitting.squarem import converge_parts
from models.kinds.topics.graphs import Penalty
from models.kinds.topics.likelihood import Likelihood
from models.kinds.topics.passes import BASELINE, OTHERS, OWN, ForwardResult
from models.kinds.topics.update import BETWEEN, with_strengths
from models.kinds.topics.weights import BY_AUTHOR, Weights
from models.numerics.arrays import Floats, Ints, floats, ratio, sum_by, sum_rows

_TOLERANCE = 1e-4
"""A fit stops once a cycle gains less log-likelihood per post than this."""
_RATE_PENALTY = 4.0
_FITTED = *BY_AUTHOR, "own", "target", "source", "between", "crossing", "kernel"
_BASELINES, _TARGETS, _SOURCES = Peers(0, events=0.5), Peers(2, events=0.5), Peers(2, events=1.0)
_PRIOR_POSTS = {"taste": 2.0, "presence": 1.0, "seasons": 10.0, "appeal": 3.0, "sway": 1.0}
"""The strength of the priors that shrink each author towards the average one."""


class Ascent:
    def __init__(self, likelihood: Likelihood, w: Weights, penalty: Penalty, sways: bool) -> None:
        self.likelihood, self._penalty, self._sways = likelihood, penalty, sways
        posts, seconds = likelihood.posts, likelihood.seconds + 1e-9
        self._seconds = seconds.sum() + 1 + 3_600 / (1 + len(posts.times)) ** 2
        self._time_shares = seconds / seconds.sum()
        # Were baselines drawn towards equal ones, excitation would have to explain authors' sizes.
        self._sizes = np.bincount(posts.authors, minlength=len(w.baseline)) + 1.0
        networks, seasons = posts.networks[:, None], posts.seasons[:, None]
        self._columns = {"taste": posts.topics, "presence": networks, "seasons": seasons}
        self._usual: dict[str, Floats] = {}
        for name, columns in self._columns.items():
            counts = self._by_author(getattr(w, name), columns, posts.shares).sum(axis=0) + 0.5
            if name == "seasons":  # One that the window lacks is taken to be average.
                counts *= self._time_shares / (len(posts.times) * self._time_shares + 0.5)
            self._usual[name] = counts / counts.sum()

    def converged(self, w: Weights, cycles: int) -> Weights:
        tolerance = _TOLERANCE * len(self.likelihood.posts.times)
        return converge_parts(self.step, w, _FITTED, tolerance, cycles)

    def without_slow_rates(self, w: Weights) -> Weights:
        """Drop slow rates that explain no more than the baseline would. MM is slow to do so."""
        value = self.step(w)[0]
        for name in "own", "kernel":
            while len(used := w.own_used if name == "own" else w.used) > 1:
                fewer = self.converged(self._left_to_baselines(w, name, used[-1]), 1)
                if (tried := self.step(fewer)[0]) < value - _RATE_PENALTY:
                    break
                w, value = fewer, tried
        return w

    def step(self, w: Weights) -> tuple[float, Weights]:
        """Return the objective at `w`, and the weights after one MM step."""
        window = self.likelihood
        value, found = window.forward(w)
        value += self._log_prior(w) - self._penalty.value(w)
        by_source, by_sway, _ = window.backward(w, found)
        w = self._with_sources(self._with_targets(w, found), by_source, by_sway)
        # The strengths come last, so that the graph's penalty shapes only the factors.
        w = with_strengths(w, found._asdict(), window.own_exposure, window.exposure(w))
        return value, self._with_baselines(w, found)

    def _left_to_baselines(self, w: Weights, name: str, rate: int) -> Weights:
        """Drop a rate of the `own` or the shared `kernel`, and give the baselines its posts."""
        weights, causes = getattr(w, name), self.likelihood.forward(w)[1].causes
        posts = causes[..., OWN if name == "own" else OTHERS].sum(axis=1)
        by_author = sum_by(self.likelihood.posts.authors, posts, len(w.baseline))
        freed = by_author * weights[..., rate].sum() / weights.sum() / self._seconds
        kept = weights * (np.arange(len(w.rates)) != rate)
        return replace(w, baseline=w.baseline + freed, **{name: kept})

    def _with_baselines(self, w: Weights, found: ForwardResult) -> Weights:
        base, own = found.causes[..., BASELINE], found.causes[..., OWN]
        counts = {"taste": base, "seasons": base, "presence": base + own}
        shares = {}
        for name, columns in self._columns.items():
            posts = self._by_author(getattr(w, name), columns, counts[name])
            posts += _PRIOR_POSTS[name] * self._usual[name]
            shares[name] = posts / posts.sum(axis=1, keepdims=True)
        shares["seasons"] /= self._time_shares
        caused = sum_by(self.likelihood.posts.authors, base.sum(axis=1), len(w.baseline))
        baseline = _BASELINES.stepped(w.baseline / self._sizes, caused, self._sizes * self._seconds)
        return replace(w, baseline=baseline * self._sizes, **shares)

    def _with_targets(self, w: Weights, found: ForwardResult) -> Weights:
        window = self.likelihood
        exposed = (window.exposed * w.strength[window.cells[0]]).sum(axis=1)
        offered = window.into_groups(w, exposed) @ w.factors.between
        exposure = w.appeal @ offered.swapaxes(1, 2) + self._penalty.by_target(w)
        counts, exposure = w.pooled(found.target, w.target), w.pooled(exposure, w.target)
        target = _TARGETS.stepped(w.target, counts, exposure)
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
            exposure, prior = np.zeros_like(w.sway), _PRIOR_POSTS["sway"]
            np.add.at(exposure, (authors, topics), expected)
            w = replace(w, sway=(by_sway + prior) / (exposure + prior))
        scale = source.sum(axis=-1).mean()
        return replace(w, source=source / scale, crossing=w.crossing * scale)

    def _by_author(self, like: Floats, columns: Ints, amounts: Floats) -> Floats:
        cells = self.likelihood.posts.authors[:, None] * like.shape[1] + columns
        cells = np.broadcast_to(cells, amounts.shape).ravel()
        return sum_by(cells, amounts.ravel(), like.size).reshape(like.shape)

    def _log_prior(self, w: Weights) -> float:
        total = _BASELINES.log_prior(w.baseline / self._sizes) + BETWEEN.log_prior(w.between)
        total += _TARGETS.log_prior(w.target) + _SOURCES.log_prior(w.source)
        for name, strength in _PRIOR_POSTS.items():
            weights, usual = getattr(w, name), self._usual.get(name)
            logs = np.log(weights) - weights if usual is None else np.log(weights) @ usual
            total += strength * float(logs.sum())
        return total


def pruned(w: Weights, least: float) -> Weights:
    """Drop the rates that have less than the share `least` of their kernel."""
    own = w.own * (w.own >= least * w.own.sum())
    kernel = w.kernel * (w.kernel >= least).any(axis=0)
    return replace(w, own=own, kernel=ratio(kernel, kernel.sum(axis=1, keepdims=True)))
