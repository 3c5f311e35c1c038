"""A global search for the poses of doubtful views.

The mean alone proposes some poses from all orientations and origins. Each is then refined under the whole model, with
the latents marginalised, which is what tells the poses of a nearly symmetric molecule apart. The best takes the place
of the present pose if it is likelier, given that input poses are usually right, and if the image then looks good by
more than the choice among all poses could fake.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from relion_solvar.fourier.disc import pixel_count
from relion_solvar.fourier.resampling import resample_mask
from relion_solvar.fourier.volumes import product, shell_sums, spectrum
from relion_solvar.kernels.interface import IMAGE, TRANSFER
from relion_solvar.optics.poses import composed, quaternions
from relion_solvar.solver.collective import from_writer, sum_over_processes
from relion_solvar.solver.junk import mixture
from relion_solvar.solver.junk.classifying import reclassified
from relion_solvar.solver.junk.measures import Measures, measure
from relion_solvar.solver.model import HalfModel
from relion_solvar.solver.poses.templates import Templates, angular_step, orientations
from relion_solvar.solver.posterior import stepped
from relion_solvar.solver.problem import Shared
from relion_solvar.solver.sweeps import observe, posteriors_of
from relion_solvar.solver.views import Poses, Views, image_band
from relion_solvar.tuning import TUNING

_VIEWS_AT_ONCE = 1024
_SCORES_AT_ONCE = {"cpu": 1 << 22}
_SCORES_ELSEWHERE = 1 << 26
_SHIFT_STEP = 0.4  # periods of the last shell
_NEAR_RADIANS = 0.1  # within which all errors of a wrong pose are equally likely
_MOST_COPIES = 8  # of a symmetric molecule that make the search finer: up to twice the frequency
_SCALE_STEPS = 50  # for each unit of magnification. Groups within a step of each other share their templates


def relocated(shared: Shared, views: Views, half: HalfModel) -> HalfModel:
    """The half, with those doubtful views placed anew for which a far better pose is found."""
    doubtful = np.flatnonzero((half.quality.junk_odds > math.log(TUNING.least_weight)).cpu().numpy() & views.primary)
    counts = sum_over_processes(torch.tensor([len(doubtful), views.primary.sum()]))
    if counts[0] == 0:
        return half
    band, shared = shared.band, replace(shared, band=_compared_band(shared, views, half))
    search, sample = _Search(shared, views, half), views.first(TUNING.learning_particles)
    good = mixture.learn(search.measures(views.select(sample), half.select(views.tensor(sample))))

    parts = [search.best_poses(part, float(counts[0] / counts[1])) for part in search.parts(doubtful)]
    chosen, better = np.concatenate([part.index for part in parts]), torch.cat([part.better for part in parts])
    found = parts[0].half.per_view(lambda *values: torch.cat(values), *(part.half for part in parts[1:]))
    # At its best pose even junk matches a little, so these views have a mixture of their own.
    measures = Measures.joined([part.measures for part in parts])
    kinds = mixture.learn(measures, good)
    odds = torch.minimum(kinds.junk_odds(measures), found.quality.junk_odds)
    found = replace(found, quality=reclassified(shared, found.quality, measures, kinds, odds))
    moved = np.flatnonzero((better & (odds < 0)).cpu().numpy())
    found = search.refined(views.select(chosen[moved]), found.select(views.tensor(moved)), band)[0]
    return _with_all_copies(half, views, chosen[moved], found)


def _compared_band(shared: Shared, views: Views, half: HalfModel) -> int:
    """The shells that hold nearly all that the mean can say about a pose."""
    transform = spectrum(half.volumes[0] * resample_mask(shared.mask, half.box))
    power = shell_sums(product(transform, transform) * shared.coverage(views, shared.noise, half.box))
    power = from_writer(power)[: shared.band + 1]
    power[: shared.outline_band(shared.band) + 1] = 0
    band = int((power.cumsum(0) < TUNING.compared_share * power.sum()).sum())
    return min(max(band, shared.shell(TUNING.search_cycles)), shared.band)


@dataclass(frozen=True)
class _Found:
    index: np.ndarray  # (n,) of the views
    half: HalfModel  # at their best new poses
    better: Tensor  # (n,) bool: than the present ones, and than no detail at all
    measures: Measures


class _Search:
    """Of one half. No method waits for other processes, which have other numbers of doubtful views."""

    def __init__(self, shared: Shared, views: Views, half: HalfModel) -> None:
        self.shared, self.views, self.half, self.grid = shared, views, half, shared.kernel.to_grid(half.volumes)
        self.mean = shared.kernel.to_grid(half.volumes[:1] * resample_mask(shared.mask, half.box))
        # Symmetry leaves fewer orientations, so they may lie closer.
        cycles = TUNING.search_cycles * min(len(shared.symmetry), _MOST_COPIES) ** (1 / 3)
        self.band = min(shared.shell(cycles), shared.band)
        self.operators = views.tensor(Rotation.from_matrix(shared.symmetry).as_rotvec())
        self.templates: tuple[Templates, ...] = ()

    def parts(self, doubtful: np.ndarray) -> Iterator[np.ndarray]:
        """The `doubtful` indices, a few at a time, with `templates` ready for each part. At least one is yielded."""
        views = self.views
        scales, kind = np.unique(
            np.round(views.magnification * _SCALE_STEPS).reshape(-1, 4), axis=0, return_inverse=True
        )
        kind = kind.ravel()[views.group.cpu().numpy()[doubtful]]
        for each in np.unique(kind):
            members = doubtful[kind == each]
            magnification = views.tensor(scales[each].reshape(2, 2) / _SCALE_STEPS)
            self.templates = self._templates(members[:_VIEWS_AT_ONCE], magnification)
            yield from np.array_split(members, -(-len(members) // _VIEWS_AT_ONCE))
        if not len(doubtful):
            yield doubtful

    def measures(self, views: Views, half: HalfModel) -> Measures:
        observations = observe(self.shared, views, half, self.grid)
        return measure(self.shared, views, half, self.grid, posteriors_of(half, observations))

    def best_poses(self, index: np.ndarray, lost_share: float) -> _Found:
        """For the views at `index`. At most `lost_share` of all views are believed to have a wrong pose."""
        views, present = self.views.select(index), self.half.select(self.views.tensor(index))
        count, whole = TUNING.pose_candidates, self.shared.band
        proposed = self._proposals(views, present) if len(index) else present.poses
        trials = present.per_view(lambda values: values.repeat_interleave(count, 0))
        trials = replace(trials, poses=proposed, coefficients=trials.coefficients * 0)
        trials.coefficients[:, 0] = trials.prior.group_scale[views.group].repeat_interleave(count)
        for band, kept in (
            (self.band, count),
            (round(math.sqrt(self.band * whole)), count // 2),
            (whole, 2),
            (whole, 1),
        ):
            copies = np.arange(len(index)).repeat(count)
            trials, score = self.refined(views.select(copies), replace(trials, anchor=trials.poses), band)
            score += _log_prior(trials.poses, present.select(views.tensor(copies)).poses)
            score, best = score.reshape(-1, count).topk(kept)
            trials = trials.select((best + count * torch.arange(len(index), device=views.device)[:, None]).flatten())
            count = kept
        better = score[:, 0] + math.log(lost_share) > self.refined(views, present, whole)[1]
        trials = replace(trials, anchor=trials.poses).unseen()
        measures = self.measures(views, trials)
        # Among so many poses, noise finds one that looks like faint detail. The evidence must pay for that choice.
        evidence = measures.detail.clamp(min=0) ** 2 / (2 * measures.detail_variance)
        return _Found(index, trials, better & (evidence + _log_prior(trials.poses, present.poses) > 0), measures)

    def refined(self, views: Views, half: HalfModel, band: int) -> tuple[HalfModel, Tensor]:
        """After one Gauss-Newton step, and (n,) the log-likelihood that this is expected to reach."""
        posteriors = posteriors_of(half, observe(self.shared, views, half, self.grid, band))
        score = torch.cat([each.log_likelihood_gain - each.observations.energy / 2 for each in posteriors])
        return stepped(half, posteriors), score

    def _images(self, views: Views, poses: Poses) -> tuple[Tensor, Tensor]:
        """(n, p) whitened images at their present origins, and their whitened transfer functions."""
        columns: list[list[Tensor]] = [[], []]
        for _, batch in views.batches(poses, views.weighting(self.shared.noise, self.band)):
            for values, column in zip(columns, (IMAGE, TRANSFER), strict=True):
                mix = torch.eye(3, device=views.device)[1 + column].expand(len(batch), -1).contiguous()
                values.append(self.shared.kernel.combine(self.mean, batch, mix))
        return torch.cat(columns[0]), torch.cat(columns[1]).real

    def _templates(self, index: np.ndarray, magnification: Tensor) -> tuple[Templates, ...]:
        """Rough ones, which are enough to rank origins, and fine ones."""
        views, made = self.views.select(index), []
        typical = self._images(views, views.input_poses())[1].square().mean(0).sqrt()
        for band in (max(self.band // 2, 3), self.band):
            step, count = angular_step(band * self.shared.diameter), pixel_count(image_band(views.magnification, band))
            grid = orientations(step, self.shared.symmetry)
            made.append(Templates.of(self.shared.kernel, self.mean, grid, step, magnification, typical[:count]))
        return tuple(made)

    def _proposals(self, views: Views, present: HalfModel) -> Poses:
        """`TUNING.pose_candidates` for each view in turn, each as the symmetry copy nearest to its present pose."""
        (rough, fine), device = self.templates, views.device
        given = views.tensor(Rotation.from_matrix(views.rotation.cpu().numpy()).as_rotvec())
        now = composed(given, present.poses.turn)
        grid = _origins(_SHIFT_STEP / self.band, TUNING.shift_range * self.shared.diameter).to(device)
        scores = max(len(grid) * len(rough.turns), max(TUNING.pose_candidates, len(self.operators)) * len(fine.turns))
        step, shifts, turns = max(_SCORES_AT_ONCE.get(device.type, _SCORES_ELSEWHERE) // scores, 1), [], []
        pieces = (values.split(step) for values in (*self._images(views, present.poses), now))
        for image, transfer, pose in zip(*pieces, strict=True):
            promise = rough.match(image, transfer, grid.expand(len(image), -1, -1)).amax(2)
            promise[:, 0] = torch.inf  # the present origin is always tried
            origins = grid[promise.topk(min(TUNING.pose_candidates, len(grid)))[1]]
            matches = fine.match(image, transfer, origins)
            nearness = (quaternions(composed(pose[:, None], self.operators)) @ quaternions(fine.turns).T).square_()
            distance_squared = 4 * (1 - nearness.amax(1))
            score = matches.amax(1).clamp_(min=0).square_() - 3 * (distance_squared + _NEAR_RADIANS**2).log()
            peaks = fine.peaks(score, TUNING.pose_candidates)
            origin = matches.gather(2, peaks[:, None].expand(-1, origins.shape[1], -1)).argmax(1)
            shifts.append(origins.gather(1, origin[..., None].expand(-1, -1, 2)))
            copies = composed(fine.turns[peaks][:, :, None], self.operators)
            nearest = composed(-pose[:, None, None], copies).norm(dim=3).argmin(2)
            turns.append(copies.gather(2, nearest[..., None, None].expand(-1, -1, 1, 3))[:, :, 0])
        shift, turn = present.poses.shift[:, None] + torch.cat(shifts), composed(-given[:, None], torch.cat(turns))
        return Poses(shift.flatten(0, 1), turn.flatten(0, 1))


def _origins(step: float, reach: float) -> Tensor:
    """(s, 2) a grid within `reach`, from its centre outwards. All are in box widths."""
    line = step * torch.arange(-math.ceil(reach / step), math.ceil(reach / step) + 1)
    grid = torch.cartesian_prod(line, line)
    distance, order = grid.norm(dim=1).sort(stable=True)
    return grid[order[distance <= max(reach, step * 1.01)]]


def _log_prior(new: Poses, old: Poses) -> Tensor:
    """(n,) logarithm of the chance that a wrong pose `old` is really near `new`. Errors of all sizes are as common."""
    angle_squared = composed(-old.turn, new.turn).square().sum(1) + _NEAR_RADIANS**2
    turn = (2 * math.pi * TUNING.placed_turn_sd**2 / angle_squared) ** 1.5 / (
        4 * math.pi * math.log(math.pi / _NEAR_RADIANS)
    )
    shift = TUNING.placed_shift_sd**2 / (TUNING.placed_shift_sd**2 + (new.shift - old.shift).square().sum(1))
    return (turn * shift).log()


def _with_all_copies(half: HalfModel, views: Views, index: np.ndarray, found: HalfModel) -> HalfModel:
    """The half with the rows of `found` in place of the views at `index`, and of their symmetry copies."""
    slot = np.full(views.particle.max(initial=0) + 1, -1)
    slot[views.particle[index]] = np.arange(len(index))
    copies = np.flatnonzero(slot[views.particle] >= 0)
    source = slot[views.particle[copies]]
    found, target = found.select(views.tensor(source)), views.tensor(copies)
    operator = views.rotation[target] @ views.rotation[views.tensor(index[source])].mT
    poses = Poses(found.poses.shift, (operator * found.poses.turn[:, None]).sum(2))
    found = replace(found, poses=poses, anchor=poses).unseen()
    return half.with_rows(target, found)
