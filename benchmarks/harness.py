"""What the benchmarks share: running a command under measurement, scoring a job, and printing Markdown."""

import argparse
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from relion_solvar.io.limits import GIB
from relion_solvar.io.maps import read_map
from relion_solvar.io.particles.stacks import copy_as_float16
from relion_solvar.results import names
from relion_solvar.results.finished import open_job
from relion_solvar.runner.resources import allowed_cores, available_memory_bytes
from relion_solvar.simulate.scoring import Truth

_SAMPLE_SECONDS = 0.25
_STAGE_LINE = re.compile(r"^== (.+)$|^ +took ([0-9.]+) (s|min|h)$", re.MULTILINE)
_UNIT_SECONDS = {"s": 1, "min": 60, "h": 3600}


@dataclass(frozen=True)
class Measurement:
    seconds: float
    peak_gib: float  # of the process and its descendants together
    log: str

    @property
    def stage_seconds(self) -> dict[str, float]:
        """From a job's log. A stage inside another counts as part of it."""
        seconds: dict[str, float] = {}
        begun = []
        for name, number, unit in _STAGE_LINE.findall(self.log):
            if name:
                begun.append(name)
                continue
            ended = begun.pop()
            if not begun:
                seconds[ended] = seconds.get(ended, 0) + float(number) * _UNIT_SECONDS[unit]
        return seconds


def measure(command: Sequence[object], project: Path) -> Measurement:
    """Run `command` in the directory `project`. If it fails, the benchmark ends with its log."""
    words, peak_bytes = [str(word) for word in command], 0
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        with subprocess.Popen(words, cwd=project, stdout=output, stderr=subprocess.STDOUT) as process:
            while process.returncode is None:
                peak_bytes = max(peak_bytes, _tree_bytes(process.pid))
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_SAMPLE_SECONDS)
        seconds = time.perf_counter() - start
        output.seek(0)
        log = output.read()
    if process.returncode:
        sys.exit(f"{' '.join(words)} failed in {project}:\n{log[-3000:]}")
    return Measurement(seconds, peak_bytes / GIB, log)


def _tree_bytes(root: int) -> int:
    """The sum of each living process's own peak of resident memory."""
    family, total = [root], 0
    for pid in family:
        with suppress(OSError):  # it has just ended
            status = Path(f"/proc/{pid}/status").read_text()
            total += 1024 * max(map(int, re.findall(r"Vm(?:HWM|RSS):\s*([0-9]+)", status)), default=0)
            family += map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())
    return total


def score_job(directory: Path, truth: Truth) -> dict[str, float]:
    """A finished main job's rank and scores. Those of the components are absent when either side has none."""
    job = open_job(directory)
    fit, states = job.fit, job.states
    maps = [read_map(directory / names.state_map(number + 1))[0] for number in range(len(states.centres))]
    scores = {"rank": fit.rank, **score_states(truth, maps, states.labels)}
    scores |= truth.cleaning(fit.outlier, states.labels, fit.euler_degrees)
    if len(truth.states) == 1 or not fit.rank:
        scores["false_components"] = fit.rank
    else:
        components = np.stack([read_map(directory / names.component(number + 1))[0] for number in range(fit.rank)])
        scores |= {"captured": truth.captured(components), "latent_r2": truth.latent_r2(fit.latents)}
        scores["false_components"] = truth.false_components(components)
    return scores | truth.pose_errors(fit.euler_degrees, fit.origin_angstrom)


def score_states(truth: Truth, maps: list[np.ndarray], given: np.ndarray) -> dict[str, float]:
    """`given` (n,) is each row's index into `maps`."""
    scores = {"state_auc": truth.state_auc(maps, given)}
    return scores | ({"moving_auc": truth.moving_auc(maps, given)} if len(truth.states) > 1 else {})


def add_common_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--j", type=int, default=allowed_cores(), help="CPU threads")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a new directory in which to leave data and jobs")


@contextmanager
def workspace(keep: Path | None) -> Iterator[Path]:
    """An empty directory, so that no job continues from an earlier run."""
    if keep is None:
        with tempfile.TemporaryDirectory(prefix="solvar-benchmark-") as directory:
            yield Path(directory)
        return
    if keep.exists():
        sys.exit(f"{keep} exists. Give --keep a new directory.")
    keep.mkdir(parents=True)
    yield keep.absolute()


def float16_copy(project: Path, copy: Path) -> Path:
    """A project with its stacks as RELION extracts them by default, and with links to its other files."""
    for path in filter(Path.is_file, project.rglob("*")):
        target = copy / path.relative_to(project)
        target.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".mrcs":
            copy_as_float16(path, target)
        else:
            target.symlink_to(path)
    return copy


def require_program(name: str, remedy: str) -> None:
    if not shutil.which(name):
        sys.exit(f"{name} is not on PATH. Install RELION, or {remedy}.")


def machine(threads: int) -> str:
    model = re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
    return (
        f"{model[1] if model else platform.machine()}, threads: {threads}, "
        f"{available_memory_bytes() / GIB:.0f} GiB, load average at the start: {os.getloadavg()[0]:.1f}."
    )


def cell(value: float | None, digits: int) -> str:
    return "" if value is None else f"{value:.{digits}f}"


def print_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]], note: str = "") -> None:
    """Each row appears as soon as `rows` yields it."""
    print(f"\n### {title}\n\n| {' | '.join(headings)} |\n|{'---|' * len(headings)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    if note:
        print(f"\n{note}", flush=True)
