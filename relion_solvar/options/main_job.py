"""The options of the main job, and those that all jobs share. The parser, YAML and docs/options.md derive from them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self

from relion_solvar.errors import SolvarError
from relion_solvar.options.flags import REQUIRED, flags_of, option, unknown_option

MAX_PROCESSES = 256


@dataclass(frozen=True, kw_only=True)
class CommonOptions:
    """What every External job takes. Values are converted and checked on construction, so text will do."""

    o: Path = option(REQUIRED, "Output directory. RELION supplies it")
    in_parts: Path = option(REQUIRED, "Particle STAR file: the GUI's Input particles")
    j: int | None = option(
        None,
        "Number of CPU threads in each process. With auto, all allowed cores are used",
        low=1,
        high=4096,
        unset="auto",
    )
    gpu: str = option(
        "auto",
        "Which GPUs to use, with one process on each. With auto, the first is used if there is one",
        bare="0",
        metavar="0|0:1:2:3|no|auto",
    )
    max_memory: float | None = option(
        None,
        "Memory that the job may use on each machine, in GiB. With auto, all that the machine or the queue allows",
        low=0.25,
        unset="auto",
    )
    scratch_dir: Path | None = option(
        None, "A fast local disk for the particles that do not fit in memory, instead of --o"
    )
    seed: int = option(
        0,
        "Random seed. The same seed and threads give the same result on a CPU, and nearly the same on a GPU",
        low=0,
        high=2**32 - 1,
    )
    verbose: bool = option(False, "Also log the inner steps, such as each pass over the particles. No result changes")

    def __post_init__(self) -> None:
        for name, flag in flags_of(type(self)).items():
            object.__setattr__(self, name, flag.read(getattr(self, name)))
        object.__setattr__(self, "gpu", _read_gpu(self.gpu))

    @classmethod
    def resolve(cls, given: Mapping[str, Any]) -> tuple[Self, list[str]]:
        """The options for what a user gave, and a note for the log on each default that had to give way."""
        flags = flags_of(cls)
        for name in given:
            if name not in flags:
                raise unknown_option(name, list(flags))
        for name, flag in flags.items():
            if flag.default is REQUIRED and name not in given:
                raise SolvarError(f"--{name} is required. {flag.help}.")
        return cls(**given), []

    @property
    def gpus(self) -> tuple[int, ...]:
        """The devices named by --gpu."""
        return () if self.gpu in ("auto", "no") else tuple(map(int, self.gpu.split(":")))


def processes_option() -> Any:
    """--processes, for the jobs that can share their work."""
    return option(
        None,
        "Number of processes on this machine. With auto, one for each GPU named, or for each task of torchrun or srun",
        low=1,
        high=MAX_PROCESSES,
        unset="auto",
    )


def check_processes(options: CommonOptions, processes: int | None) -> None:
    if options.gpus and processes not in (None, len(options.gpus)):
        raise SolvarError(
            f"--gpu {options.gpu} starts one process for each device, not {processes}. Leave out --processes."
        )


@dataclass(frozen=True, kw_only=True)
class Options(CommonOptions):
    """The main job."""

    in_mask: Path | None = option(
        None, "Solvent mask, of any box and pixel size. Without one, it is made from the consensus map"
    )
    in_3dref: Path | None = option(
        None, "Reference map, of any box and pixel size. The fit starts from it, if it matches the particles"
    )
    rank: int | None = option(
        None,
        "Number of components, which are the ways in which the map varies. With auto, the data decide",
        low=0,
        high=128,
        unset="auto",
    )
    states: int | None = option(
        None, "Number of states to reconstruct. With auto, the data decide", low=1, high=999, unset="auto"
    )
    refine_poses: bool = option(True, "Refine each particle's angles and origin")
    refine_subtracted: bool = option(
        False,
        "Refine the poses of subtracted particles too, which can hide their motion. --refine_poses yes implies it",
    )
    refine_contrast: bool = option(True, "Refine each particle's contrast, which is the scale of its signal")
    reject_junk: bool = option(
        True, "Keep junk and wrongly aligned particles out of the model, the states and the maps"
    )
    search_poses: bool | None = option(
        None,
        "Search all orientations again where a particle fits badly. With auto, this is done if poses are refined",
        unset="auto",
    )
    highpass: float | None = option(None, "Ignore variability coarser than this many angstroms", low=1, high=10000)
    ignore_diffuse: bool | None = option(
        None,
        "Keep a micelle or the like out of the components and states. With auto, this is done unless --rank or "
        "--focus_mask is given",
        unset="auto",
    )
    in_tomograms: Path | None = option(
        None, "Tomography: the tomograms.star of particles that have no optimisation set, as after Subset selection"
    )
    in_trajectories: Path | None = option(
        None, "Tomography: the motion.star of such particles. The optimisation sets that are written name it"
    )
    max_dose: float | None = option(
        None, "Tomography: use only tilts with at most this earlier dose, in electrons per square angstrom", low=1e-3
    )
    max_tilts: int | None = option(
        None, "Tomography: use only so many of each particle's tilts, the first taken", low=1
    )
    box: int | None = option(
        None,
        "Size in pixels to which the images are downsampled for the fit. With auto, at most 128. Maps are still "
        "written at the input's size",
        low=8,
        high=2048,
        unset="auto",
    )
    focus_mask: Path | None = option(None, "Look for variability only inside this mask")
    sym: str = option(
        "C1",
        "Point group, in RELION's names and orientation. With auto, that of the input's refinement",
        metavar="GROUP|auto",
    )
    phase_flipped: bool | None = option(
        None, "Whether the images were phase-flipped. With auto, as in the input's refinement", unset="auto"
    )
    invert_contrast: bool | None = option(
        None, "Whether protein is dark in the images. With auto, the map decides", unset="auto"
    )
    objective: Literal["ml", "ls"] = option("ml", "Whether to fit by maximum likelihood or by least squares")
    optimiser: Literal["fisher", "adam"] = option(
        "fisher", "How to fit: by Fisher scoring, or by Adam on mini-batches as in the SOLVAR paper"
    )
    epochs: int | None = option(
        None, "Number of epochs of Adam. With auto, as in the paper", low=1, high=10000, unset="auto"
    )
    projector: Literal["nearest", "trilinear", "nufft"] = option(
        "trilinear", "How projections are interpolated in Fourier space"
    )
    kernel: Literal["auto", "torch", "numba", "triton"] = option(
        "auto", "Which code does the projections. With auto, numba on a CPU and Triton on a GPU"
    )
    shortcuts: bool = option(
        True, "Save time by starting on a sample of the particles, and by stopping at the resolution that still helps"
    )
    processes: int | None = processes_option()
    dry_run: bool = option(False, "Check the input, print the plan with its memory and disk, and stop")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.refine_poses and (obstacle := _obstacle_to_poses(self.objective, self.projector)):
            raise SolvarError(f"--refine_poses yes cannot be combined with {obstacle}. Leave out one of the two.")
        if self.epochs is not None and self.optimiser != "adam":
            raise SolvarError("--epochs applies only to --optimiser adam. Add that, or leave out --epochs.")
        check_processes(self, self.processes)

    @property
    def ignores_diffuse(self) -> bool:
        """Whoever gives a rank or a focus has said which components to report."""
        return self.rank is None and not self.focus_mask if self.ignore_diffuse is None else self.ignore_diffuse

    @classmethod
    def resolve(cls, given: Mapping[str, Any]) -> tuple[Self, list[str]]:
        flags = flags_of(cls)
        method = (flags[name].read(given.get(name, flags[name].default)) for name in ("objective", "projector"))
        obstacle = _obstacle_to_poses(*method)
        if "refine_poses" in given and flags["refine_poses"].read(given["refine_poses"]):
            given = {"refine_subtracted": True, **given}
        if not obstacle or "refine_poses" in given:
            return super().resolve(given)
        options, notes = super().resolve({**given, "refine_poses": False})
        return options, [*notes, f"Poses are not refined with {obstacle}."]


def _obstacle_to_poses(objective: str, projector: str) -> str | None:
    if objective == "ls":
        return "--objective ls: poses are refined by their likelihood, which least squares does not have"
    if projector == "nearest":
        return "--projector nearest: its slices have no gradient with respect to the angles"
    return None


def _read_gpu(text: str) -> str:
    words = {"auto": "auto", "no": "no", "false": "no", "none": "no", "yes": "0", "true": "0"}
    if text.lower() in words:
        return words[text.lower()]
    devices = re.split(r"\s*[:,]\s*", text)
    if len(devices) > MAX_PROCESSES or not all(re.fullmatch(r"[0-9]{1,3}", device) for device in devices):
        raise SolvarError(f"--gpu takes a device (0), several (0:1:2:3), no or auto, not {text[:80]!r}.")
    if len(set(map(int, devices))) < len(devices):
        raise SolvarError(f"--gpu {text} names a device twice. Each GPU runs one process: name it once.")
    return ":".join(str(int(device)) for device in devices)
