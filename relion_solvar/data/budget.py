"""How much memory and disk the job needs, and how it arranges its work to stay within them."""

import math
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import torch

from relion_solvar.data.cache import disk_bytes
from relion_solvar.data.images import BYTES_PER_PIXEL
from relion_solvar.errors import SolvarError
from relion_solvar.io.limits import GIB
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.kernels.gridding import grid_bytes
from relion_solvar.maps.state_maps import MapGrid
from relion_solvar.solver.schedule import AUTO_RANKS, candidate_ranks

_PROGRAM_BYTES = 0.75 * GIB  # libraries, compiled kernels and batches in flight
_ROW_BYTES = 900  # the table's text, and the description of each particle
_SOLVER_VOLUMES = 9  # per channel, alive while both grids are
_MAP_VOLUMES = 14  # beside the states' own, while they are filtered
_MAP_SPECTRA = 4.5  # oversampled ones, alive while a grid is emptied
# A larger grid of maps saves little time: when each sweep reads the stacks, and when it reads the cache.
_COMFORTABLE_BYTES = (6 * GIB, 1.6 * GIB)
_MOST_MAPS_PER_SWEEP = 12


@dataclass(frozen=True)
class Memory:
    """What one process may use, in bytes."""

    host: float  # less what the program and the table take
    device: float | None  # None on a CPU

    @classmethod
    def of(cls, limit_bytes: int, rows: int, device: torch.device) -> "Memory":
        free = 0.9 * torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else None
        return cls(limit_bytes - fixed_bytes(rows), free)

    @property
    def working(self) -> float:
        return self.host if self.device is None else self.device

    def less(self, held_bytes: float) -> "Memory":
        """What is left while so much of the working memory is taken."""
        if self.device is None:
            return Memory(self.host - held_bytes, None)
        return Memory(self.host, self.device - held_bytes)

    def shortage(self, what: str, need: float, remedy: str) -> SolvarError:
        where = "GPU memory" if self.device is not None else "memory"
        more = "a larger GPU" if self.device is not None else "more memory with --max_memory"
        missing = math.ceil(10 * (need - self.working) / GIB) / 10
        return SolvarError(
            f"{what} needs {missing:.1f} GiB more {where} than the job has. Give it {more}, or {remedy}."
        )


@dataclass(frozen=True)
class SolverPlan:
    most_rank: int  # that --rank auto may reach
    working_bytes: float
    cache: Literal["device", "host", "disk"]
    cache_bytes: int

    @property
    def held_bytes(self) -> int:
        """Of the working memory, by the cache."""
        return self.cache_bytes if self.cache == "device" else 0


def fixed_bytes(rows: int) -> float:
    return _PROGRAM_BYTES + _ROW_BYTES * rows


def solver_bytes(box: int, channels: int, views: int) -> float:
    """With `views` on this process, half of which are in hand at a time."""
    per_view = 4 * ((channels + 5) ** 2 + 2 * channels**2 + 50)
    return 2 * grid_bytes(channels, box) + 4 * box**3 * (_SOLVER_VOLUMES * channels + 12) + per_view * views


def plan_solver(
    memory: Memory, box: int, rank: int | None, focused: bool, count: int, copies: int, pixels: int
) -> SolverPlan:
    """For `count` particles on this process, each with `copies` views and `pixels` cached pixels."""
    extra = sum(candidate_ranks(rank, focused)[1:])
    options = AUTO_RANKS if rank is None else candidate_ranks(rank, focused)[:1]
    needs = {most: solver_bytes(box, 1 + most + extra, count * copies) for most in options}
    fitting = [most for most, need in needs.items() if need <= memory.working]
    if not fitting:
        raise memory.shortage(f"The solver at box {box}", needs[options[0]], "lower --box or --rank")
    need, cache = needs[fitting[-1]], count * pixels * BYTES_PER_PIXEL
    if need + cache <= memory.working:
        return SolverPlan(fitting[-1], need, "device", cache)
    if memory.device is not None and cache <= memory.host / 2:
        return SolverPlan(fitting[-1], need, "host", cache)
    return SolverPlan(fitting[-1], need, "disk", disk_bytes(count, pixels))


def map_bytes(grid: MapGrid, states: int, rank: int, working_box: int) -> float:
    volume, spectrum = 4 * grid.box**3, grid_bytes(1, grid.box, grid.oversampling) / 4
    sweeping = grid_bytes(2 * grid.maps_per_sweep, grid.box, grid.oversampling) + _MAP_SPECTRA * spectrum
    sweeping += grid_bytes(rank, working_box, grid.oversampling)
    return (states + 2) * volume + max(sweeping, _MAP_VOLUMES * volume) + 12 * rank * working_box**3


def plan_maps(memory: Memory, box: int, states: int, rank: int, working_box: int, cached: bool = False) -> MapGrid:
    """As many maps in each sweep over the images as fit; without oversampling only if nothing else does."""
    for oversampling in (2, 1):
        for maps in range(min(states + 3, _MOST_MAPS_PER_SWEEP) // 2 * 2, 0, -2):
            grid = MapGrid(box, oversampling, maps)
            comfortable = maps == 2 or grid_bytes(2 * maps, box, oversampling) <= _COMFORTABLE_BYTES[cached]
            if comfortable and map_bytes(grid, states, rank, working_box) <= memory.working:
                return grid
    need = map_bytes(MapGrid(box, 1, 2), states, rank, working_box)
    raise memory.shortage(f"Making {states} states at box {box}", need, "lower --states")


def keeps_cache(memory: Memory, plan: SolverPlan, box: int, states: int, rank: int, working_box: int) -> bool:
    """Whether maps are made from the solver's cache. It must cover the whole box, and leave room for oversampling."""
    return box == working_box and map_bytes(MapGrid(box, 2, 2), states, rank, box) <= memory.working - plan.held_bytes


def output_bytes(particles: ParticleSet, states: int, rank: int, working_box: int) -> int:
    maps = 4 * particles.reference.box**3 * (3 * states + rank + 5)
    return maps + 32 * (rank + 1) * working_box**3 + len(particles) * (1500 + 12 * rank**2)


def check_disk(directory: Path, need_bytes: float, remedy: str, replaced: tuple[str, ...] = ()) -> None:
    """Files that match the `replaced` patterns count as free space."""
    try:
        free = shutil.disk_usage(directory).free
        free += sum(path.stat().st_size for pattern in replaced for path in directory.glob(pattern))
    except OSError as error:
        raise SolvarError(f"{directory}: {error.strerror}. Create it, or {remedy}.") from error
    if need_bytes > free:
        raise SolvarError(
            f"{directory}: the job needs {need_bytes / GIB:.2f} GiB there, and {free / GIB:.2f} GiB are free. "
            f"Make room, or {remedy}."
        )
