"""Simple ways to give a click a chance of converting, for the model to be compared with."""

from typing import Self

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import csr_array
from scipy.special import expit, logit

from models.core.events import FEATURE_BINS, Events
from models.numerics.arrays import Bools, Floats, Ints, ints
from models.numerics.intmap import Rows
from state.conversions.links import Links

_PRIOR_CLICKS = 10.0
_RIDGE = 10.0
"""The inverse variance of each weight's prior."""
_NUMBER_BINS = 10
_MOST_STEPS = 100


def observed_ratios(asked: Events, clicks: Events, firsts: Links) -> Floats:
    """For each asked click: the share of its key's earlier clicks that had converted by then.

    A key starts from the feed's share, or its first conversion would cost it without limit.
    """

    def so_far(by_key: bool) -> tuple[Ints, Ints]:
        at = asked["key"] * by_key, asked["time"]
        converted = _count_before(firsts.key * by_key, firsts.time, *at)
        return converted, _count_before(clicks["key"] * by_key, clicks["time"], *at)

    (all_converted, all_seen), (converted, seen) = so_far(False), so_far(True)
    return (converted + _PRIOR_CLICKS * (all_converted + 0.5) / (all_seen + 1)) / (
        seen + _PRIOR_CLICKS
    )


class LogisticRegression:
    """Ridge logistic regression with a weight for each key and each hashed value of a feature.

    A feature that is a number also has a weight for each of its deciles.
    """

    def __init__(self, clicks: Events) -> None:
        """Lay out the weights for what these clicks have. Other values count for nothing."""
        levels = np.arange(1, _NUMBER_BINS) / _NUMBER_BINS
        finite = [column[np.isfinite(column)] for column in clicks["numbers"].T]
        self._edges = {n: np.quantile(each, levels) for n, each in enumerate(finite) if len(each)}
        known = np.unique(self._codes(clicks))
        self._column_of, self._size = Rows(known), len(known) + 1
        self.weights, self.bias = np.zeros(self._size), 0.0

    @classmethod
    def fitted(cls, clicks: Events, converted: Bools) -> Self:
        model = cls(clicks)
        design, usual = model.design(clicks), (converted.sum() + 0.5) / (len(clicks) + 1)
        # In units of about their standard errors, rare and common values converge alike.
        counts = np.append(design.sum(axis=0), len(clicks))
        units = 1 / np.sqrt(counts * usual * (1 - usual) + _RIDGE)

        def loss(point: Floats) -> tuple[float, Floats]:
            weights, bias = (point * units)[:-1], point[-1] * units[-1]
            scores = design @ weights + bias
            errors = expit(scores) - converted
            value = np.logaddexp(0, scores).sum() - scores @ converted
            slopes = np.append(design.T @ errors + _RIDGE * weights, errors.sum())
            return value + _RIDGE * weights @ weights / 2, slopes * units

        start = np.append(model.weights, logit(usual)) / units
        best = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": _MOST_STEPS})
        model.weights, model.bias = (best.x * units)[:-1], float(best.x[-1] * units[-1])
        return model

    def chances(self, clicks: Events) -> Floats:
        return expit(self.design(clicks) @ self.weights + self.bias)

    def design(self, clicks: Events) -> csr_array:
        """`[click, weight]`: one where the click has that value. The last is for unknown ones."""
        codes = self._codes(clicks)
        starts = np.arange(len(codes) + 1) * codes.shape[1]
        parts = np.ones(codes.size), self._column_of(codes.ravel()), starts
        return csr_array(parts, shape=(len(codes), self._size))

    def _codes(self, clicks: Events) -> Ints:
        """`[click, field]`: numbers that tell values apart, and are not zero."""
        columns = [clicks["key"], *(clicks["features"].T + 1)]
        for n, edges in self._edges.items():
            numbers = clicks["numbers"][:, n]
            bins = np.where(np.isnan(numbers), _NUMBER_BINS, np.searchsorted(edges, numbers))
            columns.append(FEATURE_BINS + 1 + n * (_NUMBER_BINS + 1) + bins)
        return ints(np.column_stack(columns))


def _count_before(keys: Ints, times: Floats, asked_keys: Ints, asked_times: Floats) -> Ints:
    """For each asked pair: how many of the events with these keys and times are earlier ones."""
    known, numbers = np.unique(np.append(keys, asked_keys), return_inverse=True)
    # Complex numbers sort by one part and then the other: here by key, then time.
    places, asked = np.sort(numbers[: len(keys)] + 1j * times), numbers[len(keys) :]
    firsts = np.searchsorted(places.real, np.arange(len(known)))
    return np.searchsorted(places, asked + 1j * asked_times) - firsts[asked]
