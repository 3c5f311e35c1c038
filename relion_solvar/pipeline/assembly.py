"""From the solver's last state to the records that the job stores: the joined Fit, and each half's own model."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from relion_solvar.data.images import density_unit
from relion_solvar.fourier.resampling import resample_map, resample_mask
from relion_solvar.fourier.volumes import fsc, resolved_detail
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.optics.poses import euler_from_rotations, rotations_from_euler, turned
from relion_solvar.pipeline.consensus import StartingPoint
from relion_solvar.pipeline.diffuse import SetAside, set_belt_aside
from relion_solvar.pipeline.loading import LoadedImages
from relion_solvar.pipeline.preparation import CheckedInput
from relion_solvar.results.records import Examples, Fit, HalfRecord
from relion_solvar.solver import join
from relion_solvar.solver.collective import gather_rows, to_array
from relion_solvar.solver.halves import agreement
from relion_solvar.solver.history import Fault
from relion_solvar.solver.junk.examples import pictures
from relion_solvar.solver.model import HalfModel, Model
from relion_solvar.solver.problem import Problem, Shared, each_half
from relion_solvar.solver.schedule import SolverState
from relion_solvar.solver.support.misfit import misfit
from relion_solvar.solver.support.rank import Support
from relion_solvar.solver.support.sensitivity import detection_limit
from relion_solvar.solver.views import Views
from relion_solvar.subunits.measuring import measure_copies

_EXAMPLES = 12  # images of each kind of fault, for the reports


def assemble(
    start: StartingPoint, state: SolverState, checked: CheckedInput, images: LoadedImages
) -> tuple[Fit, tuple[HalfRecord, HalfRecord]]:
    particles, options = checked.particles, checked.options
    problem, optics = start.problem, particles.reference
    flaw = misfit(problem, state.model, is_varied=bool(state.support and state.support.supported.any()))
    if flaw and problem.settings.rank is None:
        state = replace(state, model=state.model.keep(np.zeros(state.model.rank, bool)))
    volumes = join.joint_volumes(problem, state.model)
    joint = join.Joint.of(problem, state.model, volumes)
    model = state.model.with_halves(join.on_joint_axes(problem, state.model, joint.latents))
    aside = SetAside(joint, model)
    if options.ignores_diffuse and not flaw:
        aside = set_belt_aside(problem, joint, model, start.sign * volumes[0], optics.width_angstrom)
    model, components, belt, rank = aside.model, aside.joint.components, aside.belt, model.ranks[0] - aside.count
    evidence, supported = (each[:rank] for each in _as_tested(state.support, components))
    rows = _rows(problem, model, aside.latents, len(particles))
    del joint, aside

    unit, used = start.sign * density_unit(particles, images.deviations), images.used
    copies = None
    if checked.expansion and supported.any() and not flaw:
        every = torch.cat([volumes[:1], components, volumes[1 + len(components) :]])
        copies = measure_copies(problem, model, every, supported, checked.expansion, unit, optics.width_angstrom)
    variance_unit = unit**2 * optics.box**3
    components = resample_map(components[:rank], problem.box) * unit
    curves = _component_fsc(problem, model)[:rank]
    disagreement = (model.halves[0].volumes - model.halves[1].volumes)[1 : 1 + rank].square().mean((1, 2, 3)) / 4

    rejected = used & (rows["junk_odds"] > 0) & problem.settings.reject_junk
    fault, limit = np.where(rejected, rows["fault"], Fault.NONE).astype(np.int8), None
    if not (supported.any() or flaw or problem.settings.rank == 0):
        limit = detection_limit(problem, model)
        limit = replace(limit, diameter=limit.diameter * optics.width_angstrom)
    width = np.array([group.width_angstrom for group in particles.groups])[particles.group, None]
    rotations = turned(
        torch.from_numpy(rotations_from_euler(particles.euler_degrees)), torch.tensor(rows["turn"]).double()
    )
    moved = rows["turn"].any(1, keepdims=True)
    fit = Fit(
        box=optics.box,
        pixel_size_angstrom=optics.pixel_size_angstrom,
        symmetry=options.sym.strip().upper(),
        sign=start.sign,
        mean=to_array(resample_map(volumes[0], problem.box) * unit),
        components=to_array(components),
        mask=to_array(problem.regions[0]),
        eigenvalues=to_array(components.double().square().mean((1, 2, 3))) * optics.box**3,
        component_fsc=to_array(curves),
        component_resolution_angstrom=np.array([optics.width_angstrom / max(resolved_detail(c), 1) for c in curves]),
        agreement=to_array(agreement(problem, model)[:rank]),
        evidence=evidence,
        supported=supported & (not flaw),
        noise_eigenvalues=to_array(disagreement.double()) * variance_unit,
        dropped=tuple(replace(each, eigenvalue=each.eigenvalue * variance_unit) for each in state.dropped),
        noise_spectra=_on_map_shells(to_array(model.noise), particles, problem.box) * images.deviations[:, None] ** 2,
        history=tuple(replace(each, shift_error=each.shift_error * optics.width_angstrom) for each in state.history),
        used=used,
        latents=rows["latents"],
        latent_covariance=np.where(used[:, None, None], rows["covariance"], np.eye(rank, dtype=np.float32)),
        contrast=rows["contrast"],
        euler_degrees=np.where(moved, euler_from_rotations(rotations.numpy()), particles.euler_degrees),
        origin_angstrom=particles.origin_angstrom + rows["shift"] * width,
        angle_change_degrees=np.degrees(np.linalg.norm(rows["turn"], axis=1)),
        shift_change_angstrom=np.linalg.norm(rows["shift"] * width, axis=1),
        outlier_score=rows["junk_odds"],
        outlier=~used | rejected,
        fault=fault,
        examples=_examples(problem, model, np.where(used, fault, -1), start.sign),
        detection_limit=limit,
        relocated=rows["relocated"] > 0,
        misfit=int(flaw),
        diffuse=belt,
        diffuse_rank=model.ranks[0] - rank,
        copies=copies,
    )
    first, second = each_half(_half_record, problem, model)
    return fit, (first, second)


def _as_tested(support: Support | None, components: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """(r,) the evidence of the tested axis that is nearest to each of the (r, b, b, b) final ones, and its verdict."""
    from scipy.optimize import linear_sum_assignment

    if support is None or not len(components):
        return np.zeros(0), np.zeros(0, bool)
    passed = support.supported | (len(support.supported) == len(components))  # --rank keeps those that failed too
    tested = support.components[passed].reshape(passed.sum(), -1)
    overlap = np.abs(to_array(torch.nn.functional.normalize(components.flatten(1))) @ tested.T)
    nearest = linear_sum_assignment(-overlap / np.linalg.norm(tested, axis=1).clip(1e-30))[1]
    return support.evidence[passed][nearest], support.supported[passed][nearest]


def _examples(problem: Problem, model: Model, fault: np.ndarray, sign: int) -> tuple[Examples, ...]:
    """Of each `fault` (n,) that occurs, rows from all through the input."""
    members = {int(kind): np.flatnonzero(fault == kind) for kind in Fault if (fault == kind).any()}
    chosen = [rows[:: -(-len(rows) // _EXAMPLES)] for rows in members.values()]
    made = (sign * pictures(problem, model, np.concatenate(chosen))).half().split([len(rows) for rows in chosen])
    return tuple(Examples(kind, *to_array(each).swapaxes(0, 1)) for kind, each in zip(members, made, strict=True))


def _on_map_shells(spectra: np.ndarray, particles: ParticleSet, box: int) -> np.ndarray:
    """(groups, box // 2) from spectra over each group's own shells, which are spaced by its own width."""
    shells, own = np.arange(box // 2) / particles.reference.width_angstrom, np.arange(spectra.shape[1])
    pairs = zip(particles.groups, spectra, strict=True)
    return np.stack([np.interp(shells * group.width_angstrom, own, spectrum) for group, spectrum in pairs])


def _rows(problem: Problem, model: Model, latents: join.Latents, count: int) -> dict[str, np.ndarray]:
    """What the model and the joint `latents` say of each of `count` rows."""
    problem, model = join.primary(problem, model)
    both = model.halves[0].per_view(lambda *values: torch.cat(values), model.halves[1])
    columns = {
        "latents": latents.mean,
        "covariance": latents.covariance,
        "contrast": latents.contrast,
        "junk_odds": both.quality.junk_odds,
        "fault": both.quality.fault,
        "relocated": both.relocated.float(),
        "shift": both.poses.shift,
        "turn": both.poses.turn,
    }
    index = problem.halves[0].tensor(np.concatenate([views.particle for views in problem.halves]))
    return {name: to_array(gather_rows(v, index, count)) for name, v in columns.items()}


def _component_fsc(problem: Problem, model: Model) -> Tensor:
    """(r, b // 2) between the halves' unfiltered estimates. 0 beyond the band."""
    mask = resample_mask(problem.regions[0], model.box)
    curves = fsc(*(half.estimate[1 : 1 + model.ranks[0]] * mask for half in model.halves))[:, : model.band + 1]
    return torch.nn.functional.pad(curves, (0, problem.full_band - model.band))


def _half_record(shared: Shared, views: Views, half: HalfModel) -> HalfRecord:
    own = join.own_latents(shared, views, half)
    rows: tuple[Tensor, ...] = half.poses.shift, half.poses.turn, own.contrast, own.mean, own.covariance
    rows += views.tensor(views.particle), views.tensor(views.copy)
    return HalfRecord(to_array(half.volumes[1:]), *(to_array(views.gathered(values)) for values in rows))
