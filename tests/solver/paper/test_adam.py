"""The paper's recipe on planted problems."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.distributed
import torch.multiprocessing
from planted import first_half, planted

from relion_solvar.fourier.volumes import inner_products
from relion_solvar.kernels.cpu import NumbaKernel
from relion_solvar.solver.objectives import loss_terms, ml_loss
from relion_solvar.solver.paper import adam, poses
from relion_solvar.solver.seeding import with_more_components


def fitted(problem, model):
    model, moments = with_more_components(problem, model, (problem.settings.rank,)), ()
    for number, band in enumerate(adam.bands(problem)):
        model, moments, _ = adam.epoch(problem, model.at_band(band, problem.box), moments, number)
    return model


def correlation(first, second):
    return abs(float(torch.corrcoef(torch.stack([first, second]))[0, 1]))


@pytest.mark.parametrize(("objective", "size"), [("ml", 8.0), ("ls", 8.0), ("ml", 800.0), ("ls", 800.0)])
def test_a_planted_component_is_recovered_at_any_signal_strength(objective, size):
    made = planted(count=600, sizes=(size,), mean_size=20 * size, kernel=NumbaKernel(), objective=objective, epochs=9)
    model = adam.finished(made.problem, fitted(made.problem, made.start))
    for half, true in zip(model.halves, made.truth.halves, strict=True):
        products = inner_products(torch.stack([half.volumes[1], true.volumes[1]]), made.problem.joint_coverage(model))
        assert products[0, 1].abs() / products.diagonal().prod().sqrt() > 0.9
        assert 0.7 < products[0, 0] / products[1, 1] < 1.4
        assert correlation(half.coefficients[:, 1], true.coefficients[:, 1]) > 0.88


def test_the_cutoff_doubles_from_a_quarter_of_nyquist():
    problem = replace(planted(count=4).problem, mask=torch.ones(64, 64, 64))

    def bands(**changes):
        return adam.bands(replace(problem, settings=replace(problem.settings, **changes)))

    assert bands() == [8] * 13 + [16] * 13 + [31] * 14
    assert (bands(epochs=1), bands(epochs=3)) == ([31], [8, 16, 31])
    assert bands(refine_poses=True) == [31] * 120


def test_poses_and_contrast_improve_and_finishing_moves_no_pose():
    errors = {"turn_sd": 0.1, "shift_sd": 0.02, "contrast_sd": 0.2}
    options = {"refine_poses": True, "refine_contrast": True, "epochs": 7}
    made = planted(sizes=(30.0,), mean_size=2000.0, kernel=NumbaKernel(), **errors, **options)
    before = fitted(made.problem, made.start)
    model = adam.finished(made.problem, before)
    for half, earlier, true in zip(model.halves, before.halves, made.truth.halves, strict=True):
        assert (half.poses.turn - true.poses.turn).norm() < 0.5 * true.poses.turn.norm()
        assert (half.poses.shift - true.poses.shift).norm() < 0.3 * true.poses.shift.norm()
        assert correlation(half.coefficients[:, 0], true.coefficients[:, 0]) > 0.9
        assert torch.equal(half.poses.turn, earlier.poses.turn) and torch.equal(half.poses.shift, earlier.poses.shift)
        assert torch.equal(half.estimate, half.volumes)
        assert float(half.prior.contrast) == pytest.approx(0.2, rel=0.25)
        assert float(half.prior.turn.norm()) == pytest.approx(0.1 * 3**0.5, rel=0.25)


def test_the_scale_of_each_optics_group_is_learnt():
    made = planted(group_scale=(0.7, 1.3), kernel=NumbaKernel(), epochs=6)
    for half in adam.finished(made.problem, fitted(made.problem, made.start)).halves:
        torch.testing.assert_close(half.prior.group_scale, torch.tensor([0.7, 1.3]), rtol=0, atol=0.03)


def test_rank_zero_refines_the_mean_and_poses_alone():
    made = planted(sizes=(), mean_size=2000.0, shift_sd=0.02, kernel=NumbaKernel(), refine_poses=True, epochs=1)
    model = adam.finished(made.problem, fitted(made.problem, made.start))
    true = made.truth.halves[0].poses.shift
    assert model.rank == 0
    assert (model.halves[0].poses.shift - true).norm() < 0.3 * true.norm()


def test_a_newton_step_that_would_raise_the_loss_is_not_taken():
    made = planted(count=100, mean_size=5.0, kernel=NumbaKernel(), refine_poses=True)
    problem, model = made.problem, made.truth
    moved = poses.improve_poses(*first_half(problem, model), shifts=True).poses.shift

    def losses(shift):
        views, half = problem.halves[0], model.halves[0]
        ((_, batch),) = views.batches(replace(half.poses, shift=shift), views.weighting(model.noise, model.band))
        gram = problem.kernel.gram(problem.kernel.to_grid(half.volumes), batch)
        return ml_loss(*loss_terms(gram, half.coefficients[:, 0], 2))

    change = losses(moved) - losses(model.halves[0].poses.shift)
    assert change.max() <= 0 and change.mean() < -0.3


def test_an_epoch_is_a_pure_function_of_its_arguments():
    made = planted(count=40, kernel=NumbaKernel(), refine_poses=True, refine_contrast=True, epochs=18)
    model, moments, _ = adam.epoch(made.problem, with_more_components(made.problem, made.start, (2,)), (), 0)
    (first, some, gain), (second, more, again) = (adam.epoch(made.problem, model, moments, 5) for _ in range(2))
    assert gain == again and all(map(torch.equal, some, more))
    for one, other in zip(first.halves, second.halves, strict=True):
        assert torch.equal(one.volumes, other.volumes) and torch.equal(one.poses.turn, other.poses.turn)


def sharded_epoch(chosen):
    """A function that gives the moments, volumes and gain after a regularised epoch on the views at `chosen`."""
    made = planted(count=40, kernel=NumbaKernel(), objective="ls", refine_contrast=True, epochs=18)
    problem = replace(made.problem, halves=tuple(views.select(chosen) for views in made.problem.halves))
    model = replace(made.truth, halves=tuple(half.select(torch.from_numpy(chosen)) for half in made.truth.halves))

    def run():
        result, moments, gain = adam.epoch(problem, model, (), 5)
        return [*moments, *(half.volumes for half in result.halves), gain]

    return run


def run_shard(rank, folder):
    torch.set_num_threads(1)
    run = sharded_epoch(np.split(np.arange(40), [3])[rank])  # the first process has no view in most steps
    torch.distributed.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)
    torch.save(run(), folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()


def test_two_processes_agree_with_each_other_and_with_one(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torch.multiprocessing.spawn(run_shard, (tmp_path,), nprocs=2)
    results = [torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1)]
    for first, second, expected in zip(*results, sharded_epoch(np.arange(40))(), strict=True):
        assert torch.equal(first, second)
        torch.testing.assert_close(first, expected, rtol=0, atol=1e-3 * float(expected.abs().max()))
