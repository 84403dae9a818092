"""Summarises how clicks convert for the commonest values of each feature."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from models.core.events import FEATURE_BINS, feature_bin
from models.core.parts import Parts, summed
from models.kinds.conversion.effects import Curve
from models.kinds.conversion.likelihood import Likelihood
from models.kinds.conversion.parameters import Level, Parameters
from models.numerics.arrays import Floats, Ints, ints, sum_by

_NAMED = 100


def levels(
    p: Parameters, parts: Parts[Likelihood], names: Sequence[str], values: Sequence[tuple[str, str]]
) -> tuple[Level, ...]:
    """Return each feature's commonest values. Numbers that rarely repeat are grouped by knot."""
    curves = {curve.feature: curve for curve in p.effects.curves if curve.alone}
    labelled = [
        {f"{knot:.4g}": at for at, knot in enumerate(curves[index].knots)}
        if index in curves
        else {value: feature_bin(name, value) for of, value in values if of == name}
        for index, name in enumerate(names)
    ]
    groups, found = [ints([*labels.values()]) for labels in labelled], []
    total, *sums = summed(parts, partial(_sums, p, curves, groups))
    for name, labels, columns in zip(names, labelled, sums, strict=True):
        its = [
            Level(name, label, clicks / total, rate / clicks, delay_s / rate)
            for label, (clicks, rate, delay_s) in zip(labels, columns.T.tolist(), strict=True)
            if clicks
        ]
        found += sorted(its, key=lambda level: -level.share)[:_NAMED]
    return tuple(found)


def _sums(
    p: Parameters, curves: dict[int, Curve], wanted: list[Ints], part: Likelihood
) -> tuple[float | Floats, ...]:
    """Return the click count, then per feature `[3, group]`: summed clicks, chances and delays."""
    features, sums = part.features, []
    lifts = p.effects.lifts(features)
    rates = (lifts * p.delay.sum(axis=0)).sum(axis=1)
    delays_s = (lifts * (p.delay * p.component_means_s).sum(axis=0)).sum(axis=1)
    for index, chosen in enumerate(wanted):
        groups = features.bins[:, index]
        if curve := curves.get(index):
            places = np.interp(features.numbers[:, index], curve.knots, np.arange(len(curve.knots)))
            groups = ints(np.nan_to_num(np.rint(places), nan=len(curve.knots)))
        totals = [
            sum_by(groups, x * part.weights, FEATURE_BINS)[chosen] for x in (1, rates, delays_s)
        ]
        sums.append(np.array(totals))
    return float(part.weights.sum()), *sums
