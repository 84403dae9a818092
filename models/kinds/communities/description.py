"""The groups and their members, in the user's names."""

from typing import Any

import numpy as np
from scipy.special import gammaincinv

from models.core.contract import Predictions, Ranking
from models.core.describing import GROUPS, Listing, Presentation, rounded
from models.kinds.communities.posterior import Groups, Weights
from models.kinds.hawkes.description import PRESENTATION as HAWKES
from models.numerics.arrays import Floats, largest, ratio
from models.volume.intervals import TAIL

_LISTED_GROUPS = 3

_CELEBRITY = Listing(
    "celebrity",
    ("member", "group", "celebrity"),
    lambda data, whole: [(m, whole["membership"][m], value) for m, value in data.items()],
)
PRESENTATION = Presentation((GROUPS, _CELEBRITY, *HAWKES.listings), HAWKES.charts, ("membership",))


def member_facts(groups: Groups) -> Predictions:
    """Return the published facts, with a row for each active member."""
    w, rows, numbers = groups.weights, groups.active, groups.labels.numbers
    best = largest(w.means[rows], _LISTED_GROUPS)
    shape, rate = (np.take_along_axis(x[rows], best, 1) for x in (w.shape, w.rate))
    more = {"participation": shape / rate}
    more |= {end: gammaincinv(shape, q) / rate for end, q in (("low", TAIL), ("high", 1 - TAIL))}
    shares = ratio(shape / rate, w.means[rows].sum(axis=1, keepdims=True))
    return {
        "group": numbers[best[:, 0]],
        "celebrity": w.celebrity[rows],
        "influence": _influence(w)[rows].sum(axis=1),
        "groups": Ranking("group", numbers[best], shares, "share", more),
    }


def group_facts(groups: Groups, names: tuple[str, ...], top: int) -> list[dict[str, Any]]:
    """List the size and foremost members of each group that is some member's main one."""
    main, influence = groups.weights.main_groups[groups.active], _influence(groups.weights)
    facts = []
    for group in sorted(np.unique(main), key=groups.labels.numbers.__getitem__):
        rows = groups.active[main == group]
        members = [
            {"member": names[row], "influence": rounded(influence[row, group])}
            for row in rows[largest(influence[rows, group], top)]
        ]
        number = int(groups.labels.numbers[group])
        facts.append({"group": number, "size": len(rows), "members": members})
    return facts


def by_member(groups: Groups, names: tuple[str, ...]) -> dict[str, dict[str, Any]]:
    w, rows = groups.weights, groups.active
    columns = {"membership": groups.labels.numbers[w.main_groups], "celebrity": w.celebrity}
    members = [names[row] for row in rows]
    return {n: dict(zip(members, c[rows].tolist(), strict=True)) for n, c in columns.items()}


def _influence(w: Weights) -> Floats:
    """`[member, group]`: the posts of others that one of its posts sets off."""
    return w.celebrity[:, None] * w.means * (w.means.sum(axis=0) - w.means)
