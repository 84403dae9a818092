"""The MM step (Tran 2.2.16): each parameter becomes its expected count over its exposure.

Weak priors keep rare types alive. Weights are drawn towards the mean of their peers, which leaves
the overall strength of each timescale to the data.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from models.arrays import Array, Floats, Ints, ratio
from models.hawkes.parameters import Parameters, guessed_own

_PRIOR_EVENTS = 0.1
_PRIOR_BASELINE_EVENTS = 0.5
"""For all types together."""
_SMALLEST = 1e-30


@dataclass(frozen=True)
class Exposure:
    """What the events had the chance to do. None of it depends on the parameters."""

    state: Floats
    """`[type, rate]`: the integral of `rate * state` over all keys' lives."""
    key_seconds: float
    seconds: float
    events: Floats
    arrivals: Floats
    aged_arrivals: float
    aged_seconds: float
    departures: float
    lost: Floats
    """`[rate]`: the state that left with expired keys."""

    @property
    def prior_seconds(self) -> float:
        """A few events close together are no sign of a high rate. Many are."""
        return 1 + 3_600 / (1 + float((self.events - self.arrivals).sum())) ** 2

    def __add__(self, other: "Exposure") -> "Exposure":
        return Exposure(**{name: part + getattr(other, name) for name, part in vars(self).items()})


class Gradients(NamedTuple):
    """Sums over the events of each type `u` of `x / intensity`."""

    baseline: Floats
    """`x = 1`"""
    own: Floats
    """`x = state[u, k]`"""
    groups: Floats
    """`x = groups[k, j]`"""

    @classmethod
    def zeros(cls, types: int, parameters: Parameters) -> "Gradients":
        k, r = len(parameters.rates), parameters.rank
        return cls(np.zeros(types), np.zeros((types, k)), np.zeros((types, k, r)))


@dataclass(frozen=True)
class Counts:
    """How many events each parameter is expected to have caused."""

    baseline: Floats
    own: Floats
    mixing: Floats
    target: Floats
    """No columns at full rank, where the groups are fixed."""
    source: Floats | None = None
    """Takes a backward pass, so only a refit has it."""

    @classmethod
    def of(cls, p: Parameters, gradients: Gradients, rows: Ints | slice = slice(None)) -> "Counts":
        target, mixing = p.target[rows], p.mixing * p.rates[:, None, None]
        return cls(
            baseline=p.baseline[rows] * gradients.baseline,
            own=p.own[rows] * p.rates * gradients.own,
            mixing=mixing * np.tensordot(gradients.groups, target, (0, 0)),
            target=target[:, :0]
            if p.full_rank
            else target * np.tensordot(gradients.groups, mixing),
        )


def update(p: Parameters, counts: Counts, exposure: Exposure) -> Parameters:
    """Parameters with an objective no lower than that of `p`, under which `counts` were made."""
    group_exposure = (p.source.T @ exposure.state).T[:, :, None]
    mixing = _shrunk(counts.mixing, group_exposure, _peers(p.mixing, (1, 2), _mixing_support(p)))
    source, target = p.source, p.target
    if not p.full_rank:
        target = counts.target + _PRIOR_EVENTS / p.rank
        target /= target.sum(axis=0)
    if counts.source is not None:
        source = _shrunk(counts.source, exposure.state @ mixing.sum(axis=2), _peers(source, 0))
    return replace(
        _with_turnover(p, exposure),
        baseline=_baseline(counts.baseline, exposure),
        own=_shrunk(counts.own, exposure.state, _peers(p.own, 0)),
        source=source,
        mixing=mixing,
        target=target,
    )


def guess(types: tuple[str, ...], rates: Floats, exposure: Exposure) -> Parameters:
    """From counts alone: parameters that give the observed rates and favour a key's own past."""
    lives = max(exposure.arrivals.sum(), 1.0)
    own = guessed_own(rates, max(min(exposure.key_seconds / lives, exposure.seconds) / 4, 1e-9))
    caused = exposure.events - exposure.arrivals
    # Where most events are arrivals, there is little for excitation to explain.
    own = own * min(1.0, (caused.sum() + 1) / (exposure.events.sum() + 1))
    return replace(
        _with_turnover(Parameters.without_groups(types, rates), exposure),
        baseline=_baseline(np.maximum(caused - exposure.state @ own, caused / 4), exposure),
        own=np.tile(own, (len(types), 1)),
    )


def compensator(p: Parameters, exposure: Exposure) -> float:
    """The integral of the total intensity."""
    return float(p.baseline.sum() * exposure.key_seconds + (p.offspring() * exposure.state).sum())


def log_prior(p: Parameters, exposure: Exposure) -> float:
    total = (
        _PRIOR_BASELINE_EVENTS * np.log(p.baseline).mean()
        - exposure.prior_seconds * p.baseline.sum()
    )
    total += _log_peer_prior(p.own, _peers(p.own, 0))
    total += _log_peer_prior(p.mixing, _peers(p.mixing, (1, 2), _mixing_support(p)))
    if not p.full_rank:
        total += _log_peer_prior(p.source, _peers(p.source, 0))
        total += _PRIOR_EVENTS / p.rank * np.log(p.target).sum()
    return float(total)


def _baseline(counts: Floats, exposure: Exposure) -> Floats:
    return (counts + _PRIOR_BASELINE_EVENTS / len(counts)) / (
        exposure.key_seconds + exposure.prior_seconds
    )


def _with_turnover(p: Parameters, exposure: Exposure) -> Parameters:
    doubt_s = 1 + 3_600 / (1 + exposure.events.sum()) ** 2
    rate = exposure.aged_arrivals / (exposure.aged_seconds + doubt_s**3) + _SMALLEST
    return replace(
        p,
        arrivals=rate * ratio(exposure.arrivals, exposure.arrivals.sum()),
        departure=exposure.departures / (exposure.key_seconds + exposure.prior_seconds),
        leak=p.rates * ratio(exposure.lost, exposure.state.sum(axis=0)),
    )


def _mixing_support(p: Parameters) -> Array | bool:
    """At full rank the diagonal is `own`."""
    return ~np.eye(p.rank, dtype=bool) if p.full_rank else True


def _peers(weights: Floats, axis: int | tuple[int, ...], support: Array | bool = True) -> Floats:
    """Each weight's prior mean: the mean along `axis`, and zero outside `support`."""
    present = np.broadcast_to(support, weights.shape)
    return present * ratio(weights.sum(axis, keepdims=True), present.sum(axis, keepdims=True))


def _shrunk(counts: Floats, exposure: Floats, mean: Floats) -> Floats:
    weights = mean * (counts + _PRIOR_EVENTS) / (mean * exposure + _PRIOR_EVENTS)
    return np.where(mean > 0, np.maximum(weights, _SMALLEST), 0.0)


def _log_peer_prior(weights: Floats, mean: Floats) -> float:
    # The Gamma prior's linear term sums to a constant, because `mean` is the weights' own mean.
    used = mean > 0
    return _PRIOR_EVENTS * float(np.log(np.maximum(weights[used], _SMALLEST) / mean[used]).sum())
