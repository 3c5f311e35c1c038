"""Starts the stand-in job as RELION would, and looks at what it leaves."""

import os
import subprocess
import sys
import time
from pathlib import Path

STAND_IN = Path(__file__).with_name("stand_in.py")
PATIENCE_SECONDS = 120


class Project:
    """A project directory with one job directory. Stops whatever it started when it is closed."""

    def __init__(self, root: Path):
        self.root = root
        self.job = root / "External/job001"
        self.started: list[subprocess.Popen] = []

    def start(self, *flags, env=None, launcher=()) -> subprocess.Popen:
        fixed = ["--o", "External/job001/", "--in_parts", "particles.star", "--pipeline_control", "External/job001/"]
        command = [sys.executable, *launcher, STAND_IN, *fixed, *flags]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        self.started.append(subprocess.Popen(command, cwd=self.root, env=os.environ | (env or {}), **pipes))
        return self.started[-1]

    def run(self, *flags, **keywords) -> subprocess.CompletedProcess:
        return finish(self.start(*flags, **keywords))

    def worker(self, process: int = 0) -> int:
        """The process ID of a worker, once it is at work."""
        wait_until((self.job / f"pid{process}").exists)
        return int((self.job / f"pid{process}").read_text())

    @property
    def markers(self) -> list[str]:
        return markers(self.job)

    def close(self) -> None:
        for process in self.started:
            if process.poll() is None:
                process.terminate()
                finish(process)


def markers(directory: Path) -> list[str]:
    return sorted(path.name.removeprefix("RELION_JOB_EXIT_") for path in directory.glob("RELION_JOB_*"))


def finish(process: subprocess.Popen) -> subprocess.CompletedProcess:
    """Returns only when every process that shares the pipes has gone, so an orphan fails the test."""
    out, err = process.communicate(timeout=PATIENCE_SECONDS)
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def wait_until(condition) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, "the job never got there"
        time.sleep(0.02)
