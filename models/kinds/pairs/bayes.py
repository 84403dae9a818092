"""Samples the posterior by Gibbs steps, and adaptive Metropolis for the decay (Li §3.4, §5.5).

The decay moves with the causes integrated out, which mixes far better than given them. The
excitation is exact and not on the grid, and starts from nothing at the window's start.
"""

from dataclasses import replace

import numpy as np

from models.fitting.shapes import Shape
from models.kinds.pairs.blocks import Blocks
from models.kinds.pairs.membership import BlockModel
from models.kinds.pairs.messages import Messages
from models.kinds.pairs.parameters import ROUTES, Credible, Estimate, Parameters
from models.kinds.pairs.update import stable
from models.numerics.arrays import Floats, Ints, ints
from models.numerics.cores import on_cores
from models.numerics.kernels import decayed, kernel
from models.volume.intervals import TAIL

_CHAINS = 2
_ACCEPTANCE = 0.44
_PRIOR_CHILDREN = 0.5, 0.1
"""The shape and the rate of a Gamma prior on how many messages one sets off."""


def sampled(
    start: Parameters, messages: Messages, routes: list[int], activity: bool, draws: int
) -> Parameters:
    """Return posterior means and credible intervals. Each chain has a burn-in of `draws // 2`."""
    chains = [_Chain(start, messages, routes, activity, seed) for seed in range(_CHAINS)]
    on_cores(lambda chain: chain.run(draws), chains)
    traced = {name: np.array([c.traces[name] for c in chains]) for name in chains[0].traces}
    between, size = traced.pop("between"), len(start.blocks.between)
    estimates = {name: _estimate(each) for name, each in traced.items()}
    total = _CHAINS * draws
    sums = zip(*(chain.sums for chain in chains), strict=True)
    visits, sending, receiving, loops, caused = (np.sum(each, axis=0) / total for each in sums)
    block = ints(visits.argmax(axis=1))
    blocks = Blocks(block, sending, receiving, between.mean(axis=(0, 1)), loops)
    cells = tuple(tuple(_estimate(between[..., g, h]) for h in range(size)) for g in range(size))
    acceptance = sum(chain.accepted for chain in chains) / total
    credible = Credible(estimates, cells, visits.max(axis=1)[:-1], acceptance)
    shape = Shape(1 / float(np.median(traced["decay_per_second"]))) if routes else start.shape
    assert shape
    # Draws with a slow decay have many children that are yet to come, so their mean would mislead.
    weights = np.zeros_like(start.weights)
    weights[:2, 0] = stable(caused, _exposure(messages, 1 / shape.scale_s), len(messages))
    return replace(start, blocks=blocks, weights=weights, credible=credible).shaped(shape)


def _exposure(messages: Messages, decay: float) -> float:
    return float(-np.expm1(decay * (messages.times - messages.until)).sum())


def _estimate(draws: Floats) -> Estimate:
    low, high = np.quantile(draws, [TAIL, 1 - TAIL]).tolist()
    return Estimate(float(draws.mean()), low, high, r_hat(draws), effective_draws(draws))


def r_hat(draws: Floats) -> float:
    """Return the split R-hat of `draws[chain, n]`, which is near one if all half-chains agree."""
    halves = _halves(draws)
    within = halves.var(axis=1, ddof=1).mean()
    return float(np.sqrt(_pooled(halves) / within)) if within > 0 else 1.0


def effective_draws(draws: Floats) -> float:
    """Return how many independent draws would estimate the mean as precisely."""
    halves = _halves(draws)
    length, pooled = halves.shape[1], _pooled(halves)
    if pooled <= 0:
        return float(halves.size)
    spectrum = np.abs(np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariances = np.fft.irfft(spectrum)[:, : length // 2 * 2].mean(axis=0) / length
    pairs = (1 - (covariances[0] - covariances) / pooled).reshape(-1, 2).sum(axis=1)
    # Beyond the first negative pair, correlations are only noise.
    return float(halves.size / max(2 * pairs[np.cumprod(pairs > 0) > 0].sum() - 1, 1.0))


def _halves(draws: Floats) -> Floats:
    return draws[:, : draws.shape[1] // 2 * 2].reshape(2 * len(draws), -1)


def _pooled(halves: Floats) -> float:
    return float(halves.var(axis=1).mean() + halves.mean(axis=1).var(ddof=1))


class _Chain:
    """One Markov chain, with the traces and sums of its draws."""

    def __init__(
        self, start: Parameters, messages: Messages, routes: list[int], activity: bool, seed: int
    ) -> None:
        self._messages, self._routes, self._rates = messages, routes, start.rates
        self._rng = rng = np.random.default_rng(seed)
        self._model, self._blocks = BlockModel(activity, rng), start.blocks
        senders, receivers = messages.senders, messages.receivers
        ties = np.minimum(senders, receivers) << 32 | np.maximum(senders, receivers)
        self._order = np.argsort(ties, kind="stable")
        self._ties, self._sides = ties[self._order], ints(np.sign(senders - receivers)[self._order])
        # Chains start apart, so that their agreement means something.
        assert start.shape
        self._decay = np.exp(rng.normal(0, 0.3)) / start.shape.scale_s
        self._children = start.weights[:2].sum(axis=1) * np.exp(rng.normal(0, 0.3, 2))
        self._state, self._step_size = self._state_at(self._decay), 0.3
        self.traces: dict[str, list[Floats | float]] = {}
        self.sums = [np.zeros(1)] * 5
        """Over draws: each member's block visits, activities and loops, then the children."""
        self.accepted = 0

    def run(self, draws: int) -> None:
        for number in range(1, draws // 2 + 1):
            # Robbins and Monro: longer after an acceptance, and shorter after a rejection.
            self._step_size *= np.exp((self._step() - _ACCEPTANCE) * 2 / np.sqrt(number))
        for _ in range(draws):
            self.accepted += self._step()
            self._record()

    def _step(self) -> bool:
        """Draw every variable once, and return whether the decay's proposal was accepted."""
        baselines, rng = self._messages.baselines(self._blocks)[:, 0], self._rng
        moved = bool(self._routes) and self._move_decay(baselines)
        found, exposure = self._state
        bounds = np.cumsum(np.column_stack([baselines, found * self._children]), axis=1)
        cause = (bounds[:, :2] < (rng.random(len(bounds)) * bounds[:, 2])[:, None]).sum(axis=1)
        shapes = _PRIOR_CHILDREN[0] + np.bincount(cause, minlength=3)[1:]
        children = rng.gamma(shapes) / (_PRIOR_CHILDREN[1] + exposure)
        self._children = children * np.isin([0, 1], self._routes)
        tallies = self._messages.tallies(self._blocks, np.outer(cause == 0, [1.0, 0.0, 0.0]))
        self._blocks = self._model.stepped(self._blocks, tallies, move=True)
        return moved

    def _move_decay(self, baselines: Floats) -> bool:
        """Take a Metropolis step in the log decay, whose prior is flat over the grid's range.

        The children are rescaled to cause as many messages, which is all a short history shows.
        """

        def log_posterior(children: Floats, found: Floats, exposure: float) -> float:
            shape, rate = _PRIOR_CHILDREN
            logs = np.log(baselines + found @ children).sum()
            logs += shape * np.log(children[self._routes]).sum()
            return logs - children.sum() * (exposure + rate)

        proposal = self._decay * np.exp(self._step_size * self._rng.normal())
        if not self._rates[-1] <= proposal <= self._rates[0]:
            return False
        state = self._state_at(proposal)
        children = self._children * (self._state[1] + 1) / (state[1] + 1)
        gain = log_posterior(children, *state) - log_posterior(self._children, *self._state)
        accepted = bool(np.log(self._rng.random()) < gain)
        if accepted:
            self._decay, self._children, self._state = proposal, children, state
        return accepted

    def _state_at(self, decay: float) -> tuple[Floats, float]:
        """Return each message's excitation by its own pair and the reverse, and the exposure."""
        times, found = self._messages.times, np.empty((len(self._order), 2))
        found[self._order] = decay * _counts(times[self._order], self._ties, self._sides, decay)
        return found, _exposure(self._messages, decay)

    def _record(self) -> None:
        blocks = self._blocks
        values = {ROUTES[route]: self._children[route] for route in self._routes}
        values |= {"decay_per_second": self._decay} if self._routes else {}
        values |= {"baseline_per_second": blocks.total, "between": blocks.between}
        for name, value in values.items():
            self.traces.setdefault(name, []).append(value)
        visited = np.eye(len(blocks.between))[blocks.block]
        caused = self._children * self._state[1]
        parts = visited, blocks.sending, blocks.receiving, blocks.loops, caused
        self.sums = [total + part for total, part in zip(self.sums, parts, strict=True)]


@kernel
def _counts(times: Floats, ties: Ints, sides: Ints, decay: float) -> Floats:
    """Return decayed counts `[message, own or reverse]`, in order of tie. Side zero is a loop."""
    found, counts, fresh = np.empty((len(times), 2)), np.zeros(2), np.zeros(2)
    for i in range(len(times)):
        if i and (ties[i] != ties[i - 1] or times[i] > times[i - 1]):
            left = decayed(decay * (times[i] - times[i - 1])) if ties[i] == ties[i - 1] else 0.0
            for side in range(2):
                counts[side], fresh[side] = (counts[side] + fresh[side]) * left, 0.0
        found[i, 0], found[i, 1] = counts[int(sides[i] > 0)], counts[int(sides[i] < 0)]
        fresh[int(sides[i] > 0)] += 1.0
    return found
