"""RELION's side of a job: the exit markers, the abort request, and sole use of the directory."""

import errno
import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import Enum
from pathlib import Path

from relion_solvar.errors import SolvarError
from relion_solvar.io.atomic import PARTIAL_SUFFIX

ABORT_REQUEST = "RELION_JOB_ABORT_NOW"
LOCK = ".solvar.lock"
LOCK_PATIENCE_SECONDS = 3.0  # the processes of a job that was just killed take a moment to go


class Exit(Enum):
    """How a job ends. The value is its exit code."""

    SUCCESS = 0
    FAILURE = 1
    ABORTED = 2

    @property
    def marker(self) -> str:
        return f"RELION_JOB_EXIT_{self.name}"

    @staticmethod
    def after(error: BaseException) -> "Exit":
        return Exit.ABORTED if isinstance(error, Aborted | KeyboardInterrupt) else Exit.FAILURE


class Aborted(SolvarError):
    """RELION asked the job to stop."""


class JobDirectory:
    """A directory that this job has to itself."""

    def __init__(self, path: Path, lock_fd: int | None = None) -> None:
        self.path = path
        self.lock_fd = lock_fd  # None where the file system has no locks
        self.keeps_results = False

    def begin(self, keep_results: bool) -> None:
        """Clear an earlier run's markers, but for its success if this run will not replace the results."""
        self.keeps_results = keep_results
        self._clear()

    def check_abort(self) -> None:
        if (self.path / ABORT_REQUEST).exists():
            raise Aborted(f"Aborted, as {self.path / ABORT_REQUEST} asked. Continue takes the job up again.")

    def mark(self, ending: Exit) -> None:
        """Leave exactly one marker."""
        self._clear()
        (self.path / ABORT_REQUEST).unlink(missing_ok=True)
        if (self.path / Exit.SUCCESS.marker).exists():
            return
        try:
            (self.path / ending.marker).touch()
        except OSError:
            os.replace(self.path / LOCK, self.path / ending.marker)  # needs no new inode, so works over quota

    def _clear(self) -> None:
        for ending in Exit:
            if not (self.keeps_results and ending is Exit.SUCCESS):
                (self.path / ending.marker).unlink(missing_ok=True)
        own_folders = (child for child in self.path.glob("*/") if not os.path.exists(child / LOCK))
        for folder in (self.path, *own_folders):
            for partial in folder.glob(f".*{PARTIAL_SUFFIX}"):
                with suppress(OSError):
                    partial.unlink()


@contextmanager
def claim(path: Path) -> Iterator[JobDirectory]:
    """Create and lock the directory, and mark how the block ends. The system unlocks it however the job dies.

    A block that kept the results has produced none, so it ends as aborted: RELION starts nothing after it.
    """
    try:
        path.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise SolvarError(
            f"Cannot write to the output directory {path}: {error.strerror}. Give a writable directory as --o."
        ) from None
    try:
        directory = JobDirectory(path, descriptor if _lock(descriptor, path) else None)
        try:
            yield directory
        except BaseException as error:
            with suppress(OSError):
                directory.mark(Exit.after(error))
            raise
        directory.mark(Exit.ABORTED if directory.keeps_results else Exit.SUCCESS)
    finally:
        os.close(descriptor)


def _lock(descriptor: int, path: Path) -> bool:
    deadline = time.monotonic() + LOCK_PATIENCE_SECONDS
    while time.monotonic() < deadline:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                return False
        time.sleep(0.05)
    raise SolvarError(f"Another job is running in {path}. Wait for it, abort it, or give another directory as --o.")
