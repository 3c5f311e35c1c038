"""The solver's steps and kernels, timed one at a time inside this process, on the job's own stages."""

import io
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from relion_solvar.kernels.interface import column_count
from relion_solvar.kernels.reference import TorchKernel
from relion_solvar.options.main_job import Options
from relion_solvar.pipeline import consensus
from relion_solvar.pipeline.devices import select_device
from relion_solvar.pipeline.loading import load_images
from relion_solvar.pipeline.preparation import prepare
from relion_solvar.runner.placement import Place, make_job
from relion_solvar.simulate.scoring import Truth
from relion_solvar.solver import join
from relion_solvar.solver.halves import paired
from relion_solvar.solver.model import Model
from relion_solvar.solver.paper import adam
from relion_solvar.solver.problem import Problem
from relion_solvar.solver.schedule import DONE, SolverState, advance, first_state, one_pass
from relion_solvar.solver.sweeps import prior_factor_for

# One epoch from each third of the recipe, where the components have one cutoff. None of them refits the mean.
_SAMPLED_EPOCHS = (0.1, 0.45, 0.8)
_SAMPLED_VIEWS = 10_000  # of a half: enough that the recipe's steps keep their size
_CORNERS = 8
_COPIED_FLOATS = 1 << 26


@dataclass(frozen=True)
class Progress:
    """A fit, after one of its rounds."""

    seconds: float  # in the solver so far
    passes: int  # or epochs
    latent_r2: float


@dataclass(frozen=True)
class Bench:
    """Images that are ready for the solver, on one device."""

    start: consensus.StartingPoint
    truth: Truth

    @property
    def device(self) -> torch.device:
        return self.start.means.device

    def problem(self, torch_kernel: bool = False, **settings: object) -> Problem:
        problem = self.start.problem
        kernel = TorchKernel() if torch_kernel else problem.kernel
        return replace(problem, kernel=kernel, settings=replace(problem.settings, **settings))

    def seconds(self, work: Callable[[], object], repeats: int = 1) -> float:
        """The least of `repeats` runs."""
        times = []
        for _ in range(repeats):
            started = self._now()
            work()
            times.append(self._now() - started)
        return min(times)

    def fit(self, problem: Problem) -> tuple[SolverState, list[Progress]]:
        """Take all the solver's steps. Scoring is not timed."""
        state, seconds, curve = first_state(problem, self.start.means), 0.0, []
        while state.stage != DONE:
            passes, started = len(state.history), self._now()
            state = advance(problem, state)
            seconds += self._now() - started
            if state.model.rank and len(state.history) > passes:
                latent_r2 = self._latent_r2(problem.sample(state.sample), state.model)
                curve.append(Progress(seconds, len(state.history), latent_r2))
        return state, curve

    def pass_seconds(self, fitted: SolverState) -> float:
        """Of one whole-band pass of the default solver over both halves."""
        problem = self.problem()
        state = replace(fitted, model=_whole_band(problem, fitted))
        return self.seconds(partial(one_pass, problem, state, problem.full_band))

    def epoch_seconds(self, fitted: SolverState, refine_poses: bool) -> np.ndarray:
        """(epochs,) of the paper's recipe on the torch kernel. One that is timed stands for each third."""
        problem = self.problem(torch_kernel=True, optimiser="adam", refine_poses=refine_poses)
        model, count = _whole_band(problem, fitted), len(adam.bands(problem))
        pairs = zip(model.halves, problem.halves, strict=True)
        model = model.with_halves(half.select(views.tensor(views.first(_SAMPLED_VIEWS))) for half, views in pairs)
        whole, problem = problem.halves[0].count, problem.sample(_SAMPLED_VIEWS)
        numbers = [round(share * count) for share in _SAMPLED_EPOCHS]
        timed = [self.seconds(partial(adam.epoch, problem, model, (), number)) for number in numbers]
        return whole / problem.halves[0].count * np.array(timed)[np.arange(count) * len(timed) // count]

    def traffic(self, fitted: SolverState) -> dict[str, float]:
        """Bytes a second that each kernel asks for in one batch, whether a cache or the memory serves them."""
        problem = self.problem()
        model, kernel, views = _whole_band(problem, fitted), problem.kernel, problem.halves[0]
        half, channels = model.halves[0], 1 + model.rank
        _, batch = next(views.batches(half.poses, views.weighting(model.noise, model.band)))
        grid, gradient = kernel.to_grid(half.volumes), kernel.zeros(channels, model.box, self.device)
        mix = torch.ones((len(batch), column_count(channels, None), channels), device=self.device)
        pixels, image_bytes, corner_bytes = (
            len(batch) * batch.pixel_count,
            3 * batch.data.itemsize,
            grid.values[0, 0, 0].nbytes,
        )
        # Spreading reads the model's corners, and reads and writes the gradient's.
        work = {
            "gram": (1, partial(kernel.gram, grid, batch)),
            "back_project": (3, partial(kernel.back_project, gradient, grid, batch, mix)),
        }
        return {
            name: pixels * (image_bytes + visits * _CORNERS * corner_bytes) / self.seconds(call, 3)
            for name, (visits, call) in work.items()
        }

    def bandwidth(self) -> float:
        """Bytes a second, read plus written, in scaling an array far larger than the caches."""
        source = torch.ones(_COPIED_FLOATS, device=self.device)
        return 2 * source.nbytes / self.seconds(partial(torch.mul, source, 2, out=torch.zeros_like(source)), 5)

    def _now(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()

    def _latent_r2(self, problem: Problem, model: Model) -> float:
        """As if the job ended here, with as many components as were asked for."""
        model = paired(problem, model).keep(np.arange(model.rank) < problem.settings.rank)
        observations = join.observed(problem, model, join.joint_volumes(problem, model))
        latents = (
            join.Latents.of(observations, prior_factor_for(model.halves[0], observations), model.rank)
            .mean.cpu()
            .numpy()
        )
        return self.truth.select(np.concatenate([views.particle for views in problem.halves])).latent_r2(latents)


@contextmanager
def load_bench(options: Options, truth: Truth) -> Iterator[Bench]:
    """Run the job's stages up to the solver, without their log."""
    job = make_job(options, Place())
    job.directory.mkdir()
    try:
        with redirect_stdout(io.StringIO()):
            device = select_device(job)
            checked = prepare(options, job, device)
            start = consensus.starting_point(checked, load_images(checked, options, job, device), options, job, device)
        yield Bench(start, truth)
    finally:
        job.close()


def _whole_band(problem: Problem, state: SolverState) -> Model:
    return state.model.at_band(problem.full_band, problem.box)
