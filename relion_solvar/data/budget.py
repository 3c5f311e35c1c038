"""How much memory and disk the job needs, and how it arranges its work to stay within them."""

import math
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Literal, NamedTuple

import torch

from relion_solvar.data.cache import disk_bytes
from relion_solvar.data.images import BATCH_VIEWS, BYTES_PER_PIXEL, batch_views
from relion_solvar.data.streaming import free_bytes
from relion_solvar.errors import SolvarError
from relion_solvar.fourier.disc import pixel_count
from relion_solvar.io.limits import GIB, fixed_bytes
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.kernels.gridding import LANES, grid_bytes
from relion_solvar.maps.back_projection import MapGrid, grid_box
from relion_solvar.maps.division import coarse_box
from relion_solvar.solver.collective import least_over_processes, process_count
from relion_solvar.solver.seeding import AUTO_RANKS, USUAL_RANK, candidate_ranks
from relion_solvar.tuning import TUNING

# Work that is cut into pieces of a fixed size: reading, the search for poses, wide Gram matrices. And cuFFT's plans.
_GPU_RESERVE_BYTES = GIB
_GPU_SHARE = 0.9  # of its free memory that is planned for. The rest is lost between blocks
_SOLVER_VOLUMES = 12  # per channel, alive while both grids are
_BLUR_CHANNELS = len(TUNING.blur_cycles)  # that the test of the components adds
_MAP_VOLUMES = 14  # alive while one map is filtered
_TRANSFORM_SHARE = 0.375  # of a grid: an eighth is transformed at a time, with a copy, a result and a work area


@dataclass(frozen=True)
class Memory:
    """What one process may use, in bytes."""

    host: float  # less what the program and the table take
    device: float | None  # None on a CPU

    @classmethod
    def of(cls, limit_bytes: int, rows: int, device: torch.device) -> "Memory":
        """All processes must call this."""
        free = _GPU_SHARE * free_bytes(device) - _GPU_RESERVE_BYTES if device.type == "cuda" else None
        return cls(limit_bytes - fixed_bytes(rows), free).agreed()

    def agreed(self) -> "Memory":
        """The least that any process has, so that all make the same plans."""
        host = least_over_processes(self.host)
        return Memory(host, None if self.device is None else least_over_processes(self.device))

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
        if self.working <= 0:
            return SolvarError(
                f"The job has too little {where} even for the program and its table of particles, whatever the other "
                f"options. It needs at least {missing:.1f} GiB more: give it {more}."
            )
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


def solver_bytes(box: int, channels: int, views: int) -> float:
    """With `views` on this process. The peak is in joining the halves, or in testing the components."""
    per_view = 4 * ((channels + 6) ** 2 + (2 + process_count()) * channels**2 + 120)  # each gathers all posteriors
    grids = 2 * grid_bytes(channels + _BLUR_CHANNELS, box)
    return grids + 4 * box**3 * (_SOLVER_VOLUMES * channels + 20) + per_view * views


def _gpu_solver_bytes(box: int, channels: int, views: int, pixels: int) -> float:
    """What a GPU needs beside that: the FFT's work areas, and batches with their residuals and small matrices."""
    batch = min(views // 2 + 1, BATCH_VIEWS)
    batch_pixels = min(batch * pixels, BATCH_VIEWS * pixel_count(box // 2))
    transform = _TRANSFORM_SHARE * grid_bytes(channels + _BLUR_CHANNELS, box)
    return transform + 30 * batch_pixels + 16 * (channels + 12) ** 2 * batch


def plan_solver(
    memory: Memory, box: int, rank: int | None, focused: bool, count: int, copies: int, pixels: int
) -> SolverPlan:
    """For `count` particles on this process, each with `copies` views and `pixels` cached pixels."""
    extra = sum(candidate_ranks(rank, focused)[1:])
    options = AUTO_RANKS if rank is None else candidate_ranks(rank, focused)[:1]
    needs = {most: solver_bytes(box, 1 + most + extra, count * copies) for most in options}
    if memory.device is not None:
        needs = {most: needs[most] + _gpu_solver_bytes(box, 1 + most + extra, count * copies, pixels) for most in needs}
    fitting = [most for most, need in needs.items() if need <= memory.working]
    higher = [most for most in fitting if rank is None and most > USUAL_RANK]
    fitting = [most for most in fitting if most not in higher]
    if not fitting:
        raise memory.shortage(f"The solver at box {box}", needs[options[0]], "lower --box or --rank")
    need, cache = needs[fitting[-1]], count * pixels * BYTES_PER_PIXEL
    if need + cache <= memory.working:
        higher = [most for most in higher if needs[most] + cache <= memory.working]
        return SolverPlan((fitting + higher)[-1], need, "device", cache)
    if memory.device is not None and cache <= memory.host / 2:
        return SolverPlan((fitting + higher)[-1], need, "host", cache)
    return SolverPlan((fitting + higher)[-1], need, "disk", disk_bytes(count, pixels))


class MapSizes(NamedTuple):
    """What the memory for maps depends on."""

    box: int
    states: int
    rank: int  # of a half's model
    working_box: int
    views: int = 0  # of one half, on this process
    state_band: int | None = None  # last shell in which a state may differ from the consensus. None: the box's last


@dataclass(frozen=True)
class MapPlan:
    consensus: MapGrid
    states: MapGrid
    state_sweeps: int  # over the images: those in the cache, if it holds the states' band
    working_bytes: float = field(default=0, compare=False)
    # For the consensus and for the states: whether both halves are made at once, in one reading of the stacks.
    together: tuple[bool, bool] = field(default=(False, False), compare=False)


def _sweep_bytes(grid: MapGrid, sizes: MapSizes, of_states: bool, together: bool) -> float:
    """The most that a sweep holds: while it reads, divides or transforms, and the other half's may be reading."""
    maps, volume = grid.maps_per_sweep, 4 * grid.box**3
    out = grid_bytes(maps + 1, grid.box, grid.oversampling)
    spectrum = grid_bytes(1, grid.box, grid.oversampling) / LANES
    own_box = min(grid_box(sizes.working_box), grid.box)
    source = (
        grid_bytes(sizes.rank + of_states, own_box, grid.oversampling)
        + (of_states and own_box < grid.box) * LANES * spectrum
    )
    coarse = of_states * grid_bytes(maps + 1, coarse_box(grid.box), 1)
    preparing = source * (1 + _TRANSFORM_SHARE) + 5 * (4 * sizes.rank * own_box**3 + of_states * volume)
    reading = out + source + coarse
    dividing = out + 1.1 * spectrum + 2.5 * coarse
    transforming = out + _TRANSFORM_SHARE * (maps + 1) * spectrum + (maps + 1) * volume * (1.25 + grid.oversampling / 2)
    return max(preparing, reading, dividing, transforming) + together * (reading + _batch_bytes(sizes))


def _map_bytes(plan: MapPlan, sizes: MapSizes, on_host: bool) -> float:
    """Of the working memory. If that is `on_host`, finished maps count too."""
    volume = 4 * sizes.box**3
    stages = [_sweep_bytes(plan.consensus, sizes, False, plan.together[0]), _MAP_VOLUMES * volume]
    if plan.state_sweeps:
        stages.append(_sweep_bytes(plan.states, sizes, True, plan.together[1]) + (1 + plan.together[1]) * volume)
    per_view = 4 * (80 + 3 * sizes.rank + 4 * sizes.states)
    further = _finished_map_bytes(plan, sizes) if on_host else _batch_bytes(sizes)
    of_a_half = 4 * sizes.rank * sizes.working_box**3 + per_view * sizes.views
    return max(stages) + further + (1 + any(plan.together)) * of_a_half


def _batch_bytes(sizes: MapSizes) -> float:
    """Three batches of images, from the cache or the stacks, and one's weights and Gram matrices."""
    cached, read = pixel_count(sizes.working_box // 2), pixel_count(sizes.box // 2)
    batch, columns = min(sizes.views, BATCH_VIEWS), sizes.rank + 3
    images = max(batch * cached, min(sizes.views, batch_views(read)) * read)
    return 3 * BYTES_PER_PIXEL * images + 12 * batch * columns * (columns + sizes.states + 3)


def _finished_map_bytes(plan: MapPlan, sizes: MapSizes) -> float:
    """Both halves' consensus, one half's states, and the posteriors in use: always on the host."""
    states = (sizes.states + 2) * plan.states.box**3 if plan.state_sweeps else 0
    posteriors = (1 + any(plan.together)) * sizes.views * sizes.rank * (sizes.rank + 1)
    return 4 * (2 * sizes.box**3 + states + posteriors)


def _map_plans(sizes: MapSizes) -> Iterator[MapPlan]:
    """From the best down. The states give up oversampling, then a single sweep, and at the last their finest shells.

    Before any of that, the halves take a sweep each.
    """
    full, maps = (sizes.box - 1) // 2, sizes.states + 2
    band = full if sizes.state_band is None else sizes.state_band
    least_band = min(band, sizes.working_box // 2 - 1)
    bands = [*range(band, least_band, -8), least_band]
    sweeps = sorted({-(-maps // size) for size in range(LANES - 1, maps + LANES, LANES)})
    layouts = [(1.5, 1), *((1.0, count) for count in sweeps)]
    for band, (oversampling, count), for_consensus in product(bands, layouts, (2.0, 1.5, 1.0)):
        states = MapGrid(band, oversampling, -(-maps // count))
        read_stacks = (full >= sizes.working_box // 2, band >= sizes.working_box // 2 and count == 1)
        for together in dict.fromkeys([read_stacks, (read_stacks[0], False), (False, False)]):
            yield MapPlan(MapGrid(full, for_consensus), states, count if sizes.rank else 0, together=together)


def plan_maps(memory: Memory, sizes: MapSizes) -> MapPlan:
    """The best plan that fits."""
    for plan in _map_plans(sizes):
        need = _map_bytes(plan, sizes, on_host=memory.device is None)
        if memory.device is None and any(plan.together) and need > memory.working / 2:
            continue  # a CPU seldom waits for the disk, and the system can keep the stacks in what is left free
        # A cache on the host may take the other half.
        if need <= memory.working and (memory.device is None or _finished_map_bytes(plan, sizes) <= memory.host / 2):
            return replace(plan, working_bytes=need)
    what = f"Making {sizes.states} states at box {sizes.box}"
    if need <= memory.working:
        raise Memory(memory.host, None).shortage(what, 2 * _finished_map_bytes(plan, sizes), "lower --states")
    raise memory.shortage(what, need, "extract the particles at a smaller box")


def has_room_beside_maps(memory: Memory, held_bytes: float, sizes: MapSizes) -> bool:
    """Whether so much of the working memory can stay taken at no cost to the maps."""
    try:
        return plan_maps(memory.less(held_bytes), sizes) == plan_maps(memory, sizes)
    except SolvarError:
        return False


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
