"""What a key's clicks are like: fitted from a sample of them, and used to score single clicks."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit, logit

from models.core.events import Events, Linked
from models.core.parts import Parts, mapped
from models.kinds.conversion.effects import SCORES, Features
from models.kinds.conversion.parameters import Parameters
from models.kinds.conversion.totals.cohorts import largest_slots
from models.kinds.conversion.totals.observed import PROFILED_KEYS
from models.kinds.conversion.totals.outlook import Outlook
from models.kinds.conversion.totals.population import Profiles
from models.numerics.arrays import Floats, Ints, floats, ratio, sum_rows
from models.numerics.intmap import Rows

_LEAST_CLICKS = 8

Sums = dict[str, Floats]
"""By name: weighted sums over clicks, with a row for each key and then one for the whole shard."""


class Profiler:
    def __init__(self, p: Parameters, shards: Parts[Linked], keyed: bool) -> None:
        keys, parts = zip(*mapped(shards, partial(_sums, p, keyed)), strict=True)
        sums = {name: _joined([part[name] for part in parts]) for name in parts[0]}
        means = {name: ratio(total, sums["clicks"]) for name, total in sums.items()}
        self._chances, promise = means["chances"][:, 0], means["by_features"][:, 0].clip(1e-100)
        lifts = means["lifts"].clip(1e-9)
        self.profiles = Profiles(
            np.concatenate(keys), lifts, promise / promise[-1], 1 + 0 * promise, _averages(p, means)
        )

    def scaled(self, profiles: Profiles, keys: Ints, outlook: Outlook) -> Profiles:
        """The profiles, with chances that average to the present ones of those keys."""
        chances, weights = outlook.rate * (1 - outlook.repeat_share), outlook.recent_clicks + 1e-9
        wanted = np.zeros(len(self._chances))
        wanted[profiles.rows(keys)] = chances
        wanted[-1] = weights @ chances / weights.sum()
        return replace(profiles, scales=ratio(wanted, self._chances, 1.0))


def lifts_of(p: Parameters, clicks: Events, keyed: bool) -> Floats:
    """As `Effects.lifts`, but at the keys' present rates, and with averages for unknown values."""
    effects, features = p.effects, Features.of(clicks, keyed)
    if not p.population or (averages := p.population.profiles.averages) is None:
        return effects.lifts(features)
    rows, scores = p.population.profiles.rows(clicks["key"]), effects.by_feature(features)
    scores = np.where(np.isnan(scores), averages[rows, : scores.shape[1]], scores)
    lifts = effects.unscaled(scores.sum(axis=1).T) / effects.scale
    return lifts * p.population.profiles.scales[rows, None]


def _sums(p: Parameters, keyed: bool, shard: Linked) -> tuple[Ints, Sums]:
    clicks, weights = shard.clicks
    keys = shard.keys["key"][largest_slots(shard.keys, PROFILED_KEYS)]
    keys = keys[
        np.bincount(Rows(keys)(clicks["key"]), minlength=len(keys) + 1)[:-1] >= _LEAST_CLICKS
    ]
    effects, features, rows = p.effects, Features.of(clicks, keyed), Rows(keys)(clicks["key"])
    scores = np.zeros((len(clicks), clicks["features"].shape[1] + 1, SCORES))
    scores[:, : features.bins.shape[1]] = np.nan_to_num(effects.by_feature(features))
    total = effects.bias + scores[:, :, 0].sum(axis=1, keepdims=True)
    lifts = effects.unscaled(scores.sum(axis=1).T) / effects.scale
    columns = {
        "clicks": np.ones((len(clicks), 1)),
        "lifts": lifts,
        "chances": (lifts * p.delay.sum(axis=0)).sum(axis=1, keepdims=True),
        "logistic": expit(total),
        "by_features": expit(total - scores[:, -1, :1]),
        "scores": scores.reshape(len(clicks), scores.shape[1] * SCORES),
        "squares": scores[:, :, 0] ** 2,
    }
    sums = {
        n: sum_rows(rows, floats(c * weights[:, None]), len(keys) + 1) for n, c in columns.items()
    }
    for by_key in sums.values():
        by_key[-1] = by_key.sum(axis=0)
    return keys, sums


def _joined(parts: list[Floats]) -> Floats:
    return np.vstack([*(part[:-1] for part in parts), np.sum([part[-1] for part in parts], axis=0)])


def _averages(p: Parameters, means: Sums) -> Floats:
    """Scores that give the mean chance. The mean scores give less, the more that they vary."""
    averages = means["scores"].reshape(len(means["scores"]), -1, SCORES).copy()
    chance_scores = averages[:, :, 0]
    variances = (means["squares"] - chance_scores**2).clip(0)
    wanted = logit(means["logistic"].clip(1e-12, 1 - 1e-12)) - p.effects.bias
    lacking = wanted - chance_scores.sum(axis=1, keepdims=True)
    chance_scores += lacking * ratio(variances, variances.sum(axis=1, keepdims=True))
    return averages
