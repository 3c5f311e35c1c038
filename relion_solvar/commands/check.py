"""relion_solvar check: whether this machine, and above all its GPU, computes rightly, and how fast."""

import io
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Sequence
from contextlib import chdir, redirect_stdout
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

from relion_solvar import __version__
from relion_solvar.commands.tool_parser import ToolParser
from relion_solvar.errors import SolvarError
from relion_solvar.runner.context import Job
from relion_solvar.runner.failures import explain
from relion_solvar.runner.resources import allowed_cores, available_memory_bytes

if TYPE_CHECKING:
    import torch

    from relion_solvar.kernels.interface import Kernel

_SIMULATION = {"scene": "hinge", "particles": 800, "box": 20, "snr": 1}
_LEAST_CORRELATION = 0.85  # of the latent with the true angle. A working installation reaches about 0.95
_CHANNELS = 4  # of the small job's model, and of the kernels' trial
_WIDE_CHANNELS = 60  # more than one tile of the Triton kernel holds
_TIMED_RANK = 11
_SWEEPS, _STREAMED_BATCHES, _STREAMED_IMAGES, _STREAMED_PIXELS = 8, 16, 512, 6300  # 310 MB, as at box 128
_BENCHMARK_FILE = "solvar_benchmark.txt"
_BENCHMARK_STATES = 8


class _Tee(io.StringIO):
    """Keeps what is printed, and shows it too."""

    def __init__(self) -> None:
        super().__init__()
        self._terminal = sys.stdout

    def write(self, text: str) -> int:
        print(text, end="", file=self._terminal, flush=True)
        return super().write(text)


def main(argv: Sequence[str]) -> int:
    """Returns 0 if nothing needs fixing."""
    parser = ToolParser("check", "Only --benchmark writes outside the temporary directory and the caches of code.")
    parser.add_argument("--gpu", default="auto", metavar="N", help="a device's number, auto or no (default: auto)")
    parser.add_argument("--j", type=int, default=allowed_cores(), metavar="N", help="CPU threads (default: all)")
    parser.add_argument("--box", type=int, default=128, metavar="N", help="of what is timed (default: %(default)s)")
    parser.add_argument(
        "--benchmark",
        type=Path,
        nargs="?",
        const=_BENCHMARK_FILE,
        metavar="FILE",
        help="also time each stage of a simulated job, and write all output to a new file (default: %(const)s)",
    )
    parser.add_argument("--particles", type=int, default=20_000, metavar="N", help="of that job (default: %(default)s)")
    flags = parser.parse_args(argv)
    if flags.gpu not in ("auto", "no") and not flags.gpu.isdecimal():
        parser.error(f"--gpu {flags.gpu} is not one device's number, auto or no")
    if flags.j < 1 or not 16 <= flags.box <= 512 or flags.particles < 100:
        parser.error("--j must be at least 1, --box from 16 to 512, and --particles at least 100")
    if flags.benchmark is None:
        return _check(flags)
    try:
        file = open(flags.benchmark, "x")  # noqa: SIM115
    except OSError as error:
        raise SolvarError(f"{flags.benchmark}: {error.strerror}. Give --benchmark another file.") from error
    with file, redirect_stdout(_Tee()) as output:
        try:
            code = _check(flags)
        except Exception as error:  # of a first run on a new card, this is what we most need to see
            print(f"\nThe check failed: {explain(error)}")
            code = 1
        file.write(output.getvalue())
    print(f"\nAll of this is in {flags.benchmark}, which holds none of your data. Please send it to the developers.")
    return code


def _check(flags: Namespace) -> int:
    from relion_solvar.kernels.choice import choose_kernel
    from relion_solvar.pipeline.devices import select_device

    print(_software(), flush=True)
    job = Job(Path(), flags.j, gpu=None if flags.gpu == "no" else "auto" if flags.gpu == "auto" else int(flags.gpu))
    with redirect_stdout(io.StringIO()):
        device = select_device(job)
    problems = job.warnings
    print(_hardware(device, flags.j), flush=True)
    kernel = choose_kernel("trilinear", "auto", device, problems.append)
    problems += _check_kernel(kernel, device)
    _time_kernel(kernel, device, flags.box // 2 * 2)
    if device.type == "cuda":
        problems += _check_streaming(device)
    gpu = "no" if device.type == "cpu" else str(device.index)
    problems += _check_job(gpu, flags.j)
    if flags.benchmark:
        _time_job(flags.particles, flags.box // 2 * 2, gpu, flags.j)
    print("\nTo fix:\n" + "\n".join(f"   {text}" for text in problems) if problems else "\nAll is well.")
    return 1 if problems else 0


def _software() -> str:
    import torch

    from relion_solvar.kernels.gpu_faults import driver_version

    build = f"for CUDA {torch.version.cuda}" if torch.version.cuda else "without CUDA"
    triton = next((found.version for found in metadata.distributions(name="triton")), "not installed")
    return (
        f"Software   relion_solvar {__version__}; PyTorch {torch.__version__}, built {build}; Triton {triton}\n"
        f"Driver     {driver_version() or 'none of NVIDIA is loaded'}"
    )


def _hardware(device: "torch.device", threads: int) -> str:
    import torch

    host = f"{threads} of {allowed_cores()} cores and {available_memory_bytes() / 2**30:.0f} GiB"
    if device.type == "cpu":
        return f"Device     the CPU: {host}"
    (free, total), (major, minor) = torch.cuda.mem_get_info(device), torch.cuda.get_device_capability(device)
    return (
        f"Device     GPU {device.index}: {torch.cuda.get_device_name(device)}, compute capability {major}.{minor}, "
        f"{free / 2**30:.1f} of {total / 2**30:.1f} GiB free; beside {host}"
    )


def _check_kernel(kernel: "Kernel", device: "torch.device") -> list[str]:
    import torch

    from relion_solvar.kernels.trial import TOLERANCE, Variant, disagreement, transform_disagreement

    differences = {"Fourier transforms": transform_disagreement(device)}
    for channels in (_CHANNELS, _WIDE_CHANNELS) if device.type == "cuda" else (_CHANNELS,):
        for variant in (
            Variant("gram", channels, True),
            Variant("combine", channels, True),
            Variant("back_project", channels, True, channels),
        ):
            differences[str(variant)] = disagreement(kernel, variant, device, torch.device("cpu"))
    wrong = [what for what, difference in differences.items() if not difference <= TOLERANCE]
    outcome = f"differs in {len(wrong)} trials" if wrong else f"agrees to {max(differences.values()):.0e}"
    print(f"Kernel     {kernel.name}: {outcome} with plain PyTorch on the CPU", flush=True)
    return [
        f"The {what} on {device} is wrong by {differences[what]:.1e}. Do not trust this device: try another, or "
        "another release of PyTorch, and report it with this output."
        for what in wrong
    ]


def _time_kernel(kernel: "Kernel", device: "torch.device", box: int) -> None:
    import torch

    from relion_solvar.kernels.trial import particles_per_second

    try:
        speed = f"{particles_per_second(kernel, device, box, 1 + _TIMED_RANK):,.0f} particles per second"
    except torch.OutOfMemoryError:
        speed = "not measured, as there is too little free memory"
    print(f"Speed      {speed} in the kernels of one pass, at box {box} and rank {_TIMED_RANK}", flush=True)


def _check_streaming(device: "torch.device") -> list[str]:
    """Sweep over images that stay on the host, as those of a large job do."""
    import numpy as np
    import torch

    from relion_solvar.data.cache import MemoryCache
    from relion_solvar.data.streaming import Feeder

    rows, sums = np.arange(_STREAMED_BATCHES * _STREAMED_IMAGES), torch.zeros(_STREAMED_BATCHES, device=device)
    data = torch.from_numpy(rows // _STREAMED_IMAGES).half()[:, None, None].repeat(1, 3, _STREAMED_PIXELS)
    cache = MemoryCache(rows, _STREAMED_PIXELS, torch.device("cpu"))
    cache.put(rows, data)
    feeder, before, started = Feeder(cache, device, True), torch.cuda.memory_reserved(device), time.perf_counter()
    for _ in range(_SWEEPS):
        for number, (batch, _) in enumerate(feeder.stream(np.split(rows, len(sums)), _STREAMED_PIXELS)):
            sums[number] += batch.amin() + batch.amax()
    is_right = sums.tolist() == [2 * _SWEEPS * number for number in range(len(sums))]
    rate, taken = _SWEEPS * data.nbytes / (time.perf_counter() - started), torch.cuda.memory_reserved(device) - before
    print(f"Streaming  {rate / 1e9:.1f} GB/s of images from the host, in {taken / 2**20:.0f} MiB of the GPU's memory")
    if is_right and taken <= data.nbytes:
        return []
    fault = "fill the GPU's memory" if is_right else "arrive changed"
    return [f"Images that are kept on the host {fault}. Large jobs are not safe here: report it with this output."]


def _time_job(particles: int, box: int, gpu: str, threads: int) -> None:
    """Run a default job on float16 stacks. Its log has the time of each stage."""
    import torch

    from relion_solvar.io.particles.stacks import copy_as_float16
    from relion_solvar.runner.inprocess import run_job
    from relion_solvar.simulate import names, simulate

    print(f"\nSimulating {particles:,} particles at box {box} on the CPU, for a timed job\n", flush=True)
    with tempfile.TemporaryDirectory(prefix="solvar-check-") as directory, chdir(directory):
        for stack in simulate(directory, particles=particles, box=box).rglob("*.mrcs"):
            copy_as_float16(stack, stack)
        files = {"o": "job", "in_parts": names.PERTURBED, "in_mask": names.MASK}
        run_job("main", {**files, "states": _BENCHMARK_STATES, "gpu": gpu, "j": threads})
    if gpu != "no":
        print(f"The most GPU memory that was taken at once: {torch.cuda.max_memory_reserved() / 2**30:.1f} GiB")


def _check_job(gpu: str, threads: int) -> list[str]:
    """Run a whole job from poses with errors, and hold it to its truth."""
    import numpy as np

    from relion_solvar.results.finished import open_job
    from relion_solvar.runner.inprocess import run_job
    from relion_solvar.simulate import names, simulate
    from relion_solvar.simulate.scoring import Truth, read_poses

    with tempfile.TemporaryDirectory(prefix="solvar-check-") as directory:
        project = simulate(directory, **_SIMULATION)
        files = {"o": project / "job", "in_parts": project / names.PERTURBED, "in_mask": project / names.MASK}
        try:
            with redirect_stdout(io.StringIO()):
                run_job("main", {**files, "rank": 1, "states": 3, "gpu": gpu, "j": threads})
        except SolvarError as error:
            print("Job        failed", flush=True)
            return [f"A small job failed: {error}"]
        fit, truth = open_job(files["o"]).fit, Truth.load(project)
        before = truth.pose_errors(*read_poses(files["in_parts"]))["out_of_plane"]
    after = truth.pose_errors(fit.euler_degrees, fit.origin_angstrom)["out_of_plane"]
    correlation = abs(np.corrcoef(fit.latents[:, 0], truth.state)[0, 1])
    print(
        f"Job        {len(fit.latents)} simulated particles: the latent follows the true motion at {correlation:.2f}, "
        f"and pose errors go from {before:.1f} to {after:.1f} degrees"
    )
    if correlation >= _LEAST_CORRELATION and after < before:
        return []
    return ["A small job missed its known answer. Do not trust results from here: report it with this output."]
