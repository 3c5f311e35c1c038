"""relion_solvar check: whether this machine, and above all its GPU, computes rightly, and how fast."""

import io
import tempfile
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

from relion_solvar import __version__
from relion_solvar.commands.tool_parser import ToolParser
from relion_solvar.errors import SolvarError
from relion_solvar.runner.context import Job
from relion_solvar.runner.resources import allowed_cores, available_memory_bytes

if TYPE_CHECKING:
    import torch

    from relion_solvar.kernels.interface import Kernel

_SIMULATION = {"scene": "hinge", "particles": 800, "box": 20, "snr": 1}
_LEAST_CORRELATION = 0.85  # of the latent with the true angle. A sound job reaches about 0.95
_CHANNELS = 4  # of the small job's model, and of the kernels' trial
_WIDE_CHANNELS = 60  # more than one tile of the Triton kernel holds
_TIMED_RANK = 11


def main(argv: Sequence[str]) -> int:
    """Returns 0 if nothing needs fixing."""
    parser = ToolParser("check", "Nothing is written outside the temporary directory and the caches of compiled code.")
    parser.add_argument("--gpu", default="auto", metavar="N", help="a device's number, auto or no (default: auto)")
    parser.add_argument("--j", type=int, default=allowed_cores(), metavar="N", help="CPU threads (default: all)")
    parser.add_argument("--box", type=int, default=128, metavar="N", help="of the timed pass (default: %(default)s)")
    flags = parser.parse_args(argv)
    if flags.gpu not in ("auto", "no") and not flags.gpu.isdecimal():
        parser.error(f"--gpu {flags.gpu} is not one device's number, auto or no")
    if flags.j < 1 or not 16 <= flags.box <= 512:
        parser.error("--j must be at least 1, and --box from 16 to 512")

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
    problems += _check_job("no" if device.type == "cpu" else str(device.index), flags.j)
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
