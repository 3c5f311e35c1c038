"""The particles' Measures as a mixture of one good kind and some kinds of junk, all learnt by EM.

Within a kind, the outline's scale and the clutter vary freely, and the detail's scale follows the outline's along a
line. Noise adds each view's own variance. All three have Student's tails, since images stray in more ways than these.
What makes a kind junk is that it holds far less of the molecule's detail than the good one.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from relion_solvar.solver.collective import sum_over_processes
from relion_solvar.solver.junk.measures import Measures
from relion_solvar.tuning import TUNING

OUTLINE, DETAIL, CLUTTER = range(3)
_ROUNDS = 40  # of EM, after which the kinds hardly move
_LEAST_SD = 0.03  # of any measure within a kind, beyond noise
# Where the kinds start, with their outline, detail and clutter: good; bare ice; a foreign blob; a poor match.
_FIRST_CENTRES, _FIRST_SD = ((1, 1, 0), (0, 0, 0), (1, 0.3, 0.3), (0.7, 0.5, 0)), 0.3
_FIRST_SHARES = (0.85, 0.05, 0.05, 0.05)
_STEEPEST = 1.5  # slope of a kind's detail on its outline. A mere change of contrast gives 1


@dataclass(frozen=True)
class Kinds:
    """k kinds, the good one first."""

    share: Tensor  # (k,)
    centre: Tensor  # (k, 3) of the outline's scale, the detail's scale and the clutter
    variance: Tensor  # (k, 3) beyond noise; the detail's is about its line
    slope: Tensor  # (k,) of that line

    def deviations(self, measures: Measures) -> tuple[Tensor, Tensor]:
        """(k, 3, n) each view's departure from each kind, and the variance of that."""
        values = torch.stack([measures.outline, measures.detail, measures.clutter])
        noise = torch.stack([measures.outline_variance, measures.detail_variance, 0 * measures.clutter])
        deviation = values - self.centre[..., None]
        deviation[:, DETAIL].sub_(self.slope[:, None] * deviation[:, OUTLINE])
        return deviation, self.variance[..., None] + noise

    def log_odds(self, measures: Measures, deviation: Tensor, variance: Tensor) -> Tensor:
        """(k, n) logarithm of each kind's share times its density, up to a constant, given the `deviations`."""
        spread = variance.log() + (TUNING.tails + 1) * (1 + deviation**2 / (TUNING.tails * variance)).log()
        odds = self.share.clamp(min=1e-6).log()[:, None] - spread.sum(1) / 2
        # However odd an image is otherwise, it is not junk if it has more detail than a typical good one.
        excess = (measures.detail - self.centre[0, DETAIL]).clamp(min=0) ** 2
        odds[1:].sub_(excess / (2 * measures.detail_variance + _LEAST_SD**2))
        return odds

    def junk_odds(self, measures: Measures) -> Tensor:
        """(n,) logarithm of the odds that a view is of any kind of junk."""
        odds = self.log_odds(measures, *self.deviations(measures))
        return odds[1:].logsumexp(0) - odds[0]


def learn(measures: Measures, good: Kinds | None = None) -> Kinds:
    """From the views of all processes. Given `good`, its first kind is kept, and only that kind's share is learnt."""
    centre, share = (torch.tensor(each).to(measures.detail.device) for each in (_FIRST_CENTRES, _FIRST_SHARES))
    kinds = Kinds(share, centre, 0 * centre + _FIRST_SD**2, 0 * centre[:, 0])
    for number in range(_ROUNDS):
        kinds = _with_less_detail(_improved(kinds, measures), good)
        if number >= _ROUNDS // 2:  # by now the good kind has its own spread, even if it is a minority
            kinds = _apart(kinds)
    return kinds


def _improved(kinds: Kinds, measures: Measures) -> Kinds:
    """One round of EM for the shares, and of weighted least squares for the rest."""
    deviation, variance = kinds.deviations(measures)
    member = kinds.log_odds(measures, deviation, variance).softmax(0)[:, None]
    typical = (TUNING.tails + 1) / (TUNING.tails + deviation**2 / variance)
    weight, spread_weight = member * typical / variance, member / variance**2
    along = weight * deviation[:, OUTLINE, None]
    terms = (
        *(weight, weight * deviation, spread_weight, spread_weight * (typical * deviation**2 - variance)),
        *(along * deviation, along * deviation[:, OUTLINE, None], member.expand_as(weight)),
    )
    sums = sum_over_processes(torch.stack([term.sum(2) for term in terms]))
    weights, shifts, spread_weights, spreads, products, squares, counts = sums
    # One imagined view at the present values keeps a kind that has lost all its members where it is.
    anchor = 1 / kinds.variance
    return Kinds(
        share=counts[:, 0] / counts[:, 0].sum().clamp(min=1),
        centre=kinds.centre + shifts / (weights + anchor),
        variance=(kinds.variance + spreads / (spread_weights + anchor**2)).clamp(min=_LEAST_SD**2),
        slope=(kinds.slope + (products / (squares + 1))[:, DETAIL]).clamp(0, _STEEPEST),
    )


def _with_less_detail(kinds: Kinds, good: Kinds | None) -> Kinds:
    """Junk holds less detail than good particles do. The first kind is that of `good`, if it is given."""
    first = good or kinds
    centre, variance, slope = (
        torch.cat([getattr(first, name)[:1], getattr(kinds, name)[1:]]) for name in ("centre", "variance", "slope")
    )
    centre[1:, DETAIL].clamp_(max=TUNING.most_junk_detail * first.centre[0, DETAIL])
    return Kinds(kinds.share, centre, variance, slope)


def _apart(kinds: Kinds) -> Kinds:
    """A kind that lies among the good particles' true values is merely their faint tail, so it is moved out."""
    good, step = kinds.centre[:1], kinds.centre[1:] - kinds.centre[:1]
    variance = kinds.variance[0].clamp(min=TUNING.contrast_sd**2)
    off_line = step[:, DETAIL] - step[:, OUTLINE]  # faintness lowers both alike
    squares = step[:, OUTLINE] ** 2 / variance[OUTLINE] + off_line**2 / variance[DETAIL]
    distance = (squares + step[:, CLUTTER].clamp(min=0) ** 2 / variance[CLUTTER]).sqrt().clamp(min=1e-3)
    centre = torch.cat([good, good + step * (TUNING.junk_distance / distance[:, None]).clamp(min=1)])
    floor = kinds.variance[0] * (torch.arange(3, device=step.device) == CLUTTER)
    return replace(kinds, centre=centre, variance=torch.maximum(kinds.variance, floor))
