"""The MM step (Tran 2.2.16): each parameter becomes its expected count over its exposure."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from models.core.statistics import Sums
from models.fitting.priors import SOURCES, Peers
from models.kinds.hawkes import factors
from models.kinds.hawkes.parameters import Parameters, guessed_own
from models.numerics.arrays import Floats, Ints, floats, ratio
from models.numerics.simd import padded, whole_lanes

_PRIOR_BASELINE_EVENTS = 0.5
"""The baseline prior's strength, for all types together."""
_PRIOR_TARGET_EVENTS = 1.0
"""The `target` prior's strength for each type, over all groups."""
_SMALLEST = 1e-30


@dataclass(frozen=True)
class Exposure:
    """The window's totals that the MM step divides by. None depends on the weights."""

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
    paced: float = 0.0
    """The integral of all keys' paces. Only a refit has it, and so only a refit moves `habit`."""

    @classmethod
    def of(cls, sums: Sums) -> "Exposure":
        rows, copied = sums.by_type, ("seconds", "aged_arrivals", "aged_seconds", "departures")
        return cls(
            state=rows["exposure"].clip(0),
            key_seconds=max(float(sums.total("key_seconds")), 0.0),
            events=floats(rows["events"]),
            arrivals=floats(rows["arrivals"]),
            lost=sums.total("lost"),
            **{name: float(sums.total(name)) for name in copied},
        )

    @property
    def prior_seconds(self) -> float:
        """The prior's exposure: a few events close together show no high rate, but many do."""
        return 1 + 3_600 / (1 + float((self.events - self.arrivals).sum())) ** 2

    def __add__(self, other: "Exposure") -> "Exposure":
        return Exposure(**{name: part + getattr(other, name) for name, part in vars(self).items()})


class Gradients(NamedTuple):
    """Sums of `x / intensity` over the events of each type `u`.

    Field by field, `x` is 1, `pace`, `state[u, k]` and `groups[k, j]` (padded to SIMD lanes).
    """

    baseline: Floats
    habit: Floats
    own: Floats
    groups: Floats

    @classmethod
    def zeros(cls, types: int, parameters: Parameters) -> "Gradients":
        k, r = len(parameters.rates), whole_lanes(parameters.rank)
        return cls(np.zeros(types), np.zeros(types), np.zeros((types, k)), np.zeros((types, k, r)))

    def by_target(self, p: Parameters, target: Floats) -> Floats:
        """Sum `groups` over types, weighted by `target`, into the layout of `mixing`."""
        types, size, width = self.groups.shape
        summed = p.matmul(target.T, self.groups.reshape(types, size * width))
        return summed.T.reshape(size, width, p.rank)[:, : p.rank]


@dataclass(frozen=True)
class Counts:
    """How many events each parameter is expected to have caused."""

    baseline: Floats
    own: Floats
    mixing: Floats
    target: Floats
    """It has no columns at full rank, where the groups are fixed."""
    habit: Floats | None = None
    source: Floats | None = None
    """It takes a backward pass, so only a refit has it."""

    @classmethod
    def summed(cls, sums: Sums) -> "Counts":
        rows = sums.by_type
        return cls(rows["baseline"], rows["own"], sums.total("mixing"), rows["target"])

    @classmethod
    def of(cls, p: Parameters, gradients: Gradients, rows: Ints | slice = slice(None)) -> "Counts":
        target, mixing = p.target[rows], p.mixing * p.rates[:, None, None]
        by_group = target[:, :0]
        if not p.full_rank:
            wide = padded(mixing.swapaxes(1, 2)).swapaxes(1, 2)
            by_group = target * np.tensordot(gradients.groups, wide)
        baseline, habit = p.baseline[rows] * gradients.baseline, p.habit[rows] * gradients.habit
        own = p.own[rows] * p.rates * gradients.own
        return cls(baseline, own, mixing * gradients.by_target(p, target), by_group, habit)


def free_weights(p: Parameters) -> dict[str, tuple[Floats, Peers]]:
    """List the arrays that a fit moves, apart from the baseline, each with its prior."""
    free = {"own": (p.own, Peers(0, 1 if p.tied else None)), "habit": (p.habit, Peers(0))}
    if p.factors:
        pairs = zip(vars(p.factors).values(), factors.peers(_tied_axis(p)), strict=True)
        return free | dict(zip(vars(p.factors), pairs, strict=True))
    free["mixing"] = p.mixing, _mixing_peers(p)
    if not p.full_rank:
        free |= {"source": (p.source, SOURCES), "target": (p.target, Peers(0))}
    return free


def update(p: Parameters, counts: Counts, exposure: Exposure) -> Parameters:
    """Take one MM step, which cannot lower the objective. `counts` were made under `p`."""
    group_exposure = (p.source.T @ exposure.state).T
    stepped = {"own": free_weights(p)["own"][1].stepped(p.own, counts.own, exposure.state)}
    stepped["habit"] = p.habit
    if exposure.paced and counts.habit is not None:
        stepped["habit"] = Peers(0).stepped(p.habit, counts.habit, np.full(1, exposure.paced))
        p = replace(p, mean_pace=exposure.paced / exposure.key_seconds)
    if p.factors and p.links is not None:
        stepped |= vars(p.factors.stepped(p.links, counts.mixing, group_exposure, _tied_axis(p)))
    else:
        mixing = _mixing_peers(p).stepped(p.mixing, counts.mixing, group_exposure[:, :, None])
        stepped["mixing"] = mixing
        if not p.full_rank:
            target = counts.target.clip(0) + _PRIOR_TARGET_EVENTS / p.rank
            stepped["target"] = target / target.sum(axis=0)
        if counts.source is not None:
            reached = exposure.state @ mixing.sum(axis=2)
            stepped["source"] = SOURCES.stepped(p.source, counts.source, reached)
    baseline = _baseline(counts.baseline, exposure)
    return replace(with_turnover(p, exposure), baseline=baseline).with_weights(stepped)


def guess(types: tuple[str, ...], rates: Floats, exposure: Exposure) -> Parameters:
    """Guess parameters from totals alone, to give the observed rates and favour a key's past."""
    lives = max(exposure.arrivals.sum(), 1.0)
    own = guessed_own(rates, max(min(exposure.key_seconds / lives, exposure.seconds) / 4, 1e-9))
    caused = exposure.events - exposure.arrivals
    # Where most events are arrivals, there is little for excitation to explain.
    own = own * min(1.0, (caused.sum() + 1) / (exposure.events.sum() + 1))
    return replace(
        with_turnover(Parameters.without_groups(types, rates), exposure),
        baseline=_baseline(np.maximum(caused - exposure.state @ own, caused / 4), exposure),
        own=np.tile(own, (len(types), 1)),
    )


def compensator(p: Parameters, exposure: Exposure) -> float:
    """The integral of the total intensity."""
    steady = p.baseline.sum() * exposure.key_seconds + p.habit.sum() * exposure.paced
    return float(steady + (p.offspring() * exposure.state).sum())


def log_prior(p: Parameters, exposure: Exposure) -> float:
    total = _PRIOR_BASELINE_EVENTS * np.log(p.baseline).mean()
    total -= exposure.prior_seconds * p.baseline.sum()
    for name, (weights, peers) in free_weights(p).items():
        if name == "target" and not p.full_rank:
            total += _PRIOR_TARGET_EVENTS / p.rank * np.log(weights).sum()
        else:
            total += peers.log_prior(weights)
    return float(total) + (p.shape.log_prior(p.rates) if p.shape else 0.0)


def _baseline(counts: Floats, exposure: Exposure) -> Floats:
    seconds = exposure.key_seconds + exposure.prior_seconds
    return (counts + _PRIOR_BASELINE_EVENTS / len(counts)) / seconds


def with_turnover(p: Parameters, exposure: Exposure) -> Parameters:
    """Estimate how fast keys arrive and expire, and how much state leaves with them."""
    prior_s = 1 + 3_600 / (1 + exposure.events.sum()) ** 2
    rate = exposure.aged_arrivals / (exposure.aged_seconds + prior_s**3) + _SMALLEST
    arrivals = exposure.arrivals * p.real
    return replace(
        p,
        arrivals=rate * ratio(arrivals, arrivals.sum()),
        departure=exposure.departures / (exposure.key_seconds + exposure.prior_seconds),
        leak=p.rates * ratio(exposure.lost, exposure.state.sum(axis=0)),
    )


def _tied_axis(p: Parameters) -> int | None:
    return 0 if p.tied else None


def _mixing_peers(p: Parameters) -> Peers:
    """Lay out the prior of `mixing`. At full rank its diagonal is left to `own`."""
    support = ~np.eye(p.rank, dtype=bool) if p.links is None else p.links > 0
    return Peers((1, 2), _tied_axis(p), support if p.full_rank else True)
