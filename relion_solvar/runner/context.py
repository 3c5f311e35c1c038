"""What a running job knows about its surroundings, and how it talks to its log."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from relion_solvar.results.nodes import NODES_FILE
from relion_solvar.runner.resources import available_memory_bytes

PROGRESS_INTERVAL_SECONDS = 10.0  # between two lines of progress, at least
_LEAST_SHARE_FOR_ESTIMATE = 0.15  # of a stage. The steps before it say little about the time of the others


@dataclass(frozen=True)
class Rendezvous:
    """Where the processes of one job meet for torch.distributed."""

    host: str
    port: int
    listener_fd: int | None = None  # in the writer: the socket, already bound


@dataclass
class Job:
    """One process's view of a job. Only process 0, the writer, prints and writes results."""

    directory: Path
    threads: int = 1
    memory_bytes: int = field(default_factory=available_memory_bytes)  # this process's share
    process: int = 0
    processes: int = 1
    local_process: int = 0  # among those on this machine
    gpu: int | Literal["auto"] | None = None
    device: str = "cpu"  # torch's name for the one that was chosen
    verbose: bool = False
    rendezvous: Rendezvous | None = None
    poll: Callable[[], None] | None = None  # called at each stage and step, and may raise to end the job
    clock: Callable[[], float] = time.monotonic
    warnings: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)  # the warnings that bear on the verdict
    settled: dict[str, Any] = field(default_factory=dict)  # options that the input decided, for options.yaml
    stage_seconds: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._callbacks: list[Callable[[], object]] = []
        self._stage_started = self._last_progress = self.clock()
        self._marks = [(0.0, self._stage_started)]  # each reported share of the current stage, and its time

    @property
    def is_writer(self) -> bool:
        return self.process == 0

    def say(self, text: str) -> None:
        if self.is_writer:
            print(text, flush=True)

    def detail(self, text: str) -> None:
        """An inner step, which only --verbose shows."""
        if self.verbose:
            self.say(f"   {text}")

    def warn(self, text: str) -> None:
        """Tell the user once, and keep the text for the reports."""
        if text not in self.warnings:
            self.warnings.append(text)
            self.say(f"WARNING: {text}")

    def caution(self, text: str) -> None:
        """A warning that is repeated beside the verdict."""
        self.warn(text)
        if text not in self.cautions:
            self.cautions.append(text)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Announce and time a stage. The times of stages that share a name add up."""
        if self.poll:
            self.poll()
        self.say(f"== {name}")
        outer = self._stage_started, self._marks
        started = self._stage_started = self._last_progress = self.clock()
        self._marks = [(0.0, started)]
        try:
            yield
        finally:
            self._stage_started, self._marks = outer
        seconds = self.clock() - started
        self.stage_seconds[name] = self.stage_seconds.get(name, 0.0) + seconds
        self.say(f"   took {duration(seconds)}")

    def progress(self, fraction: float, proviso: str = "") -> None:
        """Report the share of the current stage that is done. Long stages print less and less often.

        The time left goes by the later half of what is done, which leaves out compiling and other costs of starting.
        A `proviso` says what that estimate assumes.
        """
        if self.poll:
            self.poll()
        now = self.clock()
        elapsed, fraction = now - self._stage_started, max(fraction, self._marks[-1][0])
        if 0 < fraction < 1 and now - self._last_progress >= max(PROGRESS_INTERVAL_SECONDS, elapsed / 20):
            self._last_progress = now
            share, then = next(mark for mark in reversed(self._marks) if mark[0] <= fraction / 2)
            left = f", about {duration((now - then) * (1 - fraction) / (fraction - share))} left{proviso}"
            is_known = fraction >= _LEAST_SHARE_FOR_ESTIMATE and share > 0
            self.say(f"   {int(100 * fraction):2d}% done{left * is_known}")
        if fraction > self._marks[-1][0]:
            self._marks.append((fraction, now))

    def clear_results(self, patterns: Sequence[str]) -> None:
        """Remove the earlier run's list of nodes, its files of these names, and the folders that they leave empty.

        No job changes a result before this call, or makes it before its last check. So a refusal loses nothing.
        """
        if not self.is_writer:
            return
        for path in (path for pattern in (NODES_FILE, *patterns) for path in self.directory.glob(pattern)):
            path.unlink()
        for folder in {(self.directory / pattern).parent for pattern in patterns} - {self.directory}:
            with suppress(OSError):  # it is absent, or holds something else
                folder.rmdir()

    def at_exit(self, callback: Callable[[], object]) -> None:
        """Have `callback` run however the job ends. After an abort or a signal it runs in another thread."""
        self._callbacks.append(callback)

    def close(self) -> None:
        """Run the exit callbacks once, latest first."""
        while self._callbacks:
            try:
                self._callbacks.pop()()
            except Exception as error:
                self.warn(f"Cleaning up failed: {error}")


def duration(seconds: float) -> str:
    if seconds < 10:
        return f"{seconds:.1f} s"
    if seconds < 120:
        return f"{seconds:.0f} s"
    if seconds < 7200:
        return f"{seconds / 60:.1f} min"
    return f"{seconds / 3600:.1f} h"
