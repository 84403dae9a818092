"""Follows a sudden change of level, which weights that were fitted in calm times are slow to do."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from models.numerics.arrays import Floats, ratio, require
from models.volume.basis import Basis, Candidates, is_lasting

_SIGNIFICANT, _CONSISTENT = 3.5, 2.0
"""In standard deviations of the gap between a level and the blend."""
_USUAL_SHARE, _USUAL_DEVIATIONS = 0.9, 1.645
_FULL_CREDIT = 1 / 6
"""A level that remembers less of the horizon than this may have seen only a burst. It is followed
in part, and as if it were no more than double."""
_CALM_GAP = 0.2
"""Where levels usually stray by this much, half of a shift is expected to last."""
_LASTING_SD = 0.5
"""How far the share of a shift that lasts may vary, from one shift or one feed to the next."""


class Moves(NamedTuple):
    """What a shift adds to means and to their variance. Both are zero as a rule."""

    values: Floats
    variances: Floats
    followed: Floats
    """The share of the shift that the `values` make up."""


@dataclass(frozen=True)
class Shifts:
    """Moves a mean to a recent level that is further from it than that level usually strays."""

    usual_gaps: Floats
    """By rate: how far its level usually is from the blend beyond Poisson noise, relatively."""
    lasting: Floats
    """The share of a fall, and of a rise, that has lasted through the horizon."""

    @classmethod
    def fitted(
        cls, basis: Basis, candidates: Candidates, means: Floats, actuals: Floats, weights: Floats
    ) -> Self:
        """Until the record shows otherwise, a shift is taken to last if levels have been calm."""
        gaps, noise = _gaps(candidates, means)
        beyond = ratio(np.sqrt((gaps**2 - _USUAL_DEVIATIONS**2 * noise).clip(0)), means[:, None])
        sizes = weights * means + 1e-300
        usual = np.quantile(beyond, _USUAL_SHARE, 0, weights=sizes, method="inverted_cdf")
        shifts = cls(usual / _USUAL_DEVIATIONS, np.ones(2))

        moves, variances, _ = shifts.moves(basis, candidates, means)
        errors = actuals - means
        relative = np.average(ratio(errors**2, means * (1 + means)).clip(max=4), weights=sizes)
        precision = ratio(weights, variances + relative * means * (1 + means) + means)
        prior, calm = 1 / _LASTING_SD**2, 1 / (1 + (shifts.usual_gap(basis) / _CALM_GAP) ** 2)
        lasting = [
            (precision * part @ errors + prior * calm) / (precision * part @ part + prior)
            for part in (moves.clip(max=0), moves.clip(0))
        ]
        return cls(shifts.usual_gaps, np.clip(lasting, 0.0, 1.0))

    def usual_gap(self, basis: Basis) -> float:
        """The greatest among the levels that remember no more than two horizons."""
        used = is_lasting(basis.rates, basis.horizon_s) & (basis.rates * basis.horizon_s >= 0.5)
        return float(self.usual_gaps[used].max(initial=0.0))

    def verify(self, rates: int) -> None:
        require("the usual gaps", self.usual_gaps, (rates,))
        require("the lasting shares", 0.5 - np.abs(self.lasting - 0.5), (2,))

    def moves(self, basis: Basis, candidates: Candidates, means: Floats) -> Moves:
        used = is_lasting(basis.rates, basis.horizon_s)
        gaps, noise = (each[:, used] for each in _gaps(candidates, means))
        deviations = np.sqrt(noise + (self.usual_gaps[used] * means[:, None]) ** 2)
        # A change that goes on shows at all shorter timescales too.
        most = np.minimum.accumulate(gaps + _CONSISTENT * deviations, axis=1).clip(0)
        least = np.maximum.accumulate(gaps - _CONSISTENT * deviations, axis=1).clip(max=0)
        # A level that is merely slower than the blend has seen no shift. A newcomer is one itself.
        leads = (candidates.levels - candidates.levels[:, -1:])[:, used] * gaps > 0
        gaps = gaps.clip(least, most) * (leads | (basis.ages_s < basis.feed_ages_s / 2)[:, None])
        gaps *= 1 - ratio(_SIGNIFICANT * deviations, np.abs(gaps), 1.0).clip(max=1) ** 4
        credits = (1 / (basis.rates[used] * basis.horizon_s * _FULL_CREDIT)).clip(max=1)
        gaps = np.where(credits < 1, np.minimum(gaps, means[:, None]), gaps)
        # The level that is furthest away is often only the noisiest.
        surely = (np.abs(gaps) - _CONSISTENT * deviations).clip(0)
        moves = (gaps * credits)[np.arange(len(means)), (surely * credits).argmax(axis=1)]
        whole = np.maximum(np.abs(moves), surely.max(axis=1))
        kept = moves * self.lasting[(moves > 0).astype(int)]
        return Moves(kept, _LASTING_SD**2 * np.abs(moves) * whole, ratio(np.abs(kept), whole))


def _gaps(candidates: Candidates, means: Floats) -> tuple[Floats, Floats]:
    """`[row, rate]`: each level less the blend, and the Poisson variance of that."""
    levels, means = candidates.levels, means[:, None]
    # Decay halves the variance of a count.
    return levels - means, candidates.per_event * np.maximum(levels, means) / 2
