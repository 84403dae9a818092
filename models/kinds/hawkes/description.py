"""Parameters as JSON data, in the user's names and in seconds."""

from dataclasses import replace
from typing import Any

import numpy as np

from models.core.describing import KERNEL, Chart, Listing, Presentation, cells, timescales
from models.kinds.hawkes.forecast import branching_ratio
from models.kinds.hawkes.parameters import Parameters
from models.numerics.arrays import largest, ratio

_DESCRIBED_TYPES = 200
"""The excitation matrix is spelled out for this many of the busiest types."""

EXCITATION = Listing("excitation", ("an event of type", "sets off type", "this many times"), cells)
_CAPTION = "How many events of the column's type one of the row's sets off"
INFLUENCE = Chart("matrix", "excitation", "Influence", _CAPTION)
_BASELINE = Listing(
    "baseline", ("type", "baseline events per second and key"), lambda data, _: [*data.items()]
)
PRESENTATION = Presentation((_BASELINE, EXCITATION), (KERNEL, INFLUENCE))


def describe(parameters: Parameters) -> dict[str, Any]:
    p = replace(parameters, baseline=parameters.mean_baseline).uncaused_starts()
    real = np.flatnonzero(p.real)
    activity = p.baseline + p.arrivals + p.target.sum(axis=1) * p.baseline.sum()
    busiest = np.sort(real[largest(activity[real], _DESCRIBED_TYPES)])
    names = [p.types[row] for row in busiest]
    described = {
        "types": len(real),
        "rank": p.groups or "full",
        "branching_ratio": branching_ratio(p),
        "habit": float(p.habit.sum()),
        "new_keys_per_second": float(p.arrivals.sum()),
        "kernel": {"form": p.recipe.split()[0], **(p.shape.describe() if p.shape else {})},
        "timescales": timescales(p.rates, ratio(activity, activity.sum()) @ p.offspring()),
    }
    if len(real) < len(p.types):
        onset = p.offspring()[0]
        parts = timescales(p.rates, onset)
        described["onset"] = {"events": float(onset.sum()), "timescales": parts}
    matrix = zip(names, p.matrix(busiest).tolist(), strict=True)
    return described | {
        "baseline": {p.types[row]: float(p.baseline[row]) for row in real},
        "excitation": {name: dict(zip(names, row, strict=True)) for name, row in matrix},
        "diagnostics": {"next_type_layer": p.layer is not None},
    }
