"""The solver's steps on fake CUDA tensors, which raise if devices are mixed or a value is read back."""

from dataclasses import fields, is_dataclass, replace
from functools import cache, partial

import pytest
import torch
from planted import first_half, planted
from torch._subclasses.fake_tensor import DataDependentOutputException, FakeTensorMode

from relion_solvar.solver import fisher, halves, start, sweeps
from relion_solvar.solver.paper import adam
from relion_solvar.solver.support import decoys

# A PyTorch built without CUDA cannot index fake CUDA tensors. Those on "meta" are as strict about mixing with the CPU.
CUDA = torch.device("cuda", 0) if torch.backends.cuda.is_built() else torch.device("meta")
LS = {"objective": "ls", "refine_poses": False}


def fisher_pass(problem, model, classify=False):
    return fisher.fisher_pass(*first_half(problem, model), prior_steps=1, classify=classify, component_band=model.band)


STEPS = {
    "fisher ml": ({}, fisher_pass),
    "fisher ls": (LS, fisher_pass),
    "fisher with junk": ({}, partial(fisher_pass, classify=True)),
    "admitted": (
        {},
        lambda problem, model: start.admitted(
            *first_half(problem, model.with_halves(half.part(slice(0)) for half in model.halves)), 0, [model.band]
        ),
    ),
    "noise": ({}, sweeps.measure_noise),
    "paired": ({}, halves.paired),
    "regularised": ({}, halves.regularised),
    "decoys": ({}, lambda *given: decoys.slopes(*first_half(*given), range(1), 2).without(slice(0, 2))),
    "adam ml": ({}, lambda problem, model: adam.epoch(problem, model, (), 5)),
    "adam ls": (LS, lambda problem, model: adam.epoch(problem, model, (), 2)),
    "adam finished": ({}, adam.finished),
}


@cache
def scene():
    return planted(count=1, box=8, sizes=(4.0, 2.0), refine_poses=True, refine_contrast=True)


def mapped(function, value):
    """`value` with the function applied to every tensor in it."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, tuple):
        return tuple(mapped(function, item) for item in value)
    if is_dataclass(value):
        return replace(value, **{field.name: mapped(function, getattr(value, field.name)) for field in fields(value)})
    return value


def faked(value):
    return mapped(lambda tensor: torch.empty(tensor.shape, dtype=tensor.dtype, device=CUDA), value)


@pytest.mark.parametrize("name", STEPS)
def test_a_step_stays_on_the_device(name, monkeypatch):
    monkeypatch.setattr("relion_solvar.solver.paper.poses._NEWTON_ITERATIONS", 1)
    monkeypatch.setattr("relion_solvar.solver.paper.poses._MEAN_STEPS", 1)
    monkeypatch.setattr("relion_solvar.solver.junk.mixture._ROUNDS", 1)
    (changes, step), made, devices = STEPS[name], scene(), set()
    problem = replace(made.problem, settings=replace(made.problem.settings, **changes))
    with FakeTensorMode():
        result = step(faked(problem), faked(made.truth))
    mapped(lambda tensor: devices.add(tensor.device), result)
    assert devices == {CUDA}


def test_fake_tensors_catch_mixed_devices_and_values_read_back():
    with FakeTensorMode():
        values = torch.empty(3, device=CUDA)
        with pytest.raises(RuntimeError, match="device"):
            values + torch.ones(3)
        with pytest.raises(DataDependentOutputException):
            float(values.sum())
