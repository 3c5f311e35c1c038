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
from relion_solvar.job.context import Job
from relion_solvar.job.nodes import Node, NodeKind

__all__ = ["ABORT_REQUEST", "Aborted", "Exit", "Job", "JobDirectory", "Node", "NodeKind", "claim"]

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


class Aborted(SolvarError):
    """RELION asked the job to stop."""


class JobDirectory:
    """A directory that this job has to itself."""

    def __init__(self, path: Path, lock_fd: int | None) -> None:
        self.path = path
        self.lock_fd = lock_fd  # None where the file system has no locks

    def check_abort(self) -> None:
        if (self.path / ABORT_REQUEST).exists():
            raise Aborted(f"Aborted, as {self.path / ABORT_REQUEST} asked. Continue takes the job up again.")

    def remove_partial_files(self) -> None:
        for folder in (self.path, *(child for child in self.path.glob("*/") if not child.is_symlink())):
            if folder == self.path or not (folder / LOCK).exists():
                for partial in folder.glob(f".*{PARTIAL_SUFFIX}"):
                    with suppress(OSError):
                        partial.unlink()

    def clear_markers(self, keep: Exit | None = None) -> None:
        for ending in Exit:
            if ending is not keep:
                (self.path / ending.marker).unlink(missing_ok=True)

    def mark(self, ending: Exit) -> None:
        """End the job. A success marker that is still there belongs to results that a dry run left alone."""
        self.remove_partial_files()
        (self.path / ABORT_REQUEST).unlink(missing_ok=True)
        if (self.path / Exit.SUCCESS.marker).exists():
            return
        try:
            (self.path / ending.marker).touch()
        except OSError:
            os.replace(self.path / LOCK, self.path / ending.marker)  # needs no new inode, so works over quota


@contextmanager
def claim(path: Path) -> Iterator[JobDirectory]:
    """Create and lock the directory. The system releases the lock however the job dies."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise SolvarError(
            f"Cannot write to the output directory {path}: {error.strerror}. Give a writable directory as --o."
        ) from None
    try:
        yield JobDirectory(path, descriptor if _lock(descriptor, path) else None)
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
