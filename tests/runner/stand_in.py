"""A tiny job that behaves as --act says, run by the real supervisor."""

import ctypes
import json
import os
import resource
import signal
import sys
import time
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from relion_solvar.errors import SolvarError
from relion_solvar.options.jobs import Command
from relion_solvar.options.main_job import Options, option
from relion_solvar.results.nodes import Node, NodeKind
from relion_solvar.runner.context import Job
from relion_solvar.runner.supervisor import run_command

COMMAND = Command("main", "A stand-in", "stand_in:StandInOptions", "stand_in:run")


@dataclass(frozen=True, kw_only=True)
class StandInOptions(Options):
    act: str = option("succeed", "What to do")


def run(options: StandInOptions, job: Job) -> list[Node]:
    job.at_exit((job.directory / f"cleaned{job.process}").touch)
    with job.stage("Acting"):
        globals()[options.act](job)
    if options.dry_run or not job.is_writer:
        return []
    if options.act != "forget_output":
        (job.directory / "run_data.star").write_text(f"seed {options.seed}")
    return [Node(job.directory / "run_data.star", NodeKind.PARTICLES)]


def succeed(job):
    warnings.warn("a library's warning", stacklevel=1)
    os.write(2, b"a native library's chatter\n")
    seen = {name: getattr(job, name) for name in ("threads", "memory_bytes", "processes", "gpu")}
    seen |= {name: os.environ.get(name) for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "NUMBA_CACHE_DIR")}
    (job.directory / f"seen{job.process}.json").write_text(json.dumps(seen | {"numpy": "numpy" in sys.modules}))


def forget_output(job):
    job.say("Nothing is written")


def refuse(job):
    raise SolvarError("particles.star has no angles. Run Refine3D first.")


def fail_import(job):
    import a_library_that_is_absent  # noqa: F401


def fill_disk(job):
    Path("/dev/full").write_text("x")


def exhaust_files(job):
    resource.setrlimit(resource.RLIMIT_NOFILE, (16, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    with ExitStack() as files:
        for _ in range(16):
            files.enter_context(open(__file__))


def exhaust_memory(job):
    bytearray(2**60)


def have_bug(job):
    return {}["key"]


def exit_early(job):
    sys.exit(0)


def crash(job):
    os.kill(os.getpid(), signal.SIGSEGV)


def announce(job):
    (job.directory / f".map{job.process}.mrc.partial").touch()
    (job.directory / f"pid{job.process}.new").write_text(str(os.getpid()))
    (job.directory / f"pid{job.process}.new").rename(job.directory / f"pid{job.process}")


def stay_in_native_call(job):
    announce(job)
    while True:
        ctypes.CDLL(None).sleep(600)


def hold_gil(job):
    announce(job)
    while True:
        ctypes.PyDLL(None).sleep(600)


def wait_for_release(job):
    announce(job)
    while not (job.directory / "release").exists():
        job.progress(0.5)
        time.sleep(0.02)


def write_late(job):
    if job.is_writer:
        wait_for_release(job)


def refuse_in_last(job):
    (refuse if job.process == job.processes - 1 else stay_in_native_call)(job)


def request_abort(job):
    (job.directory / "RELION_JOB_ABORT_NOW").touch()
    job.progress(0.5)


def add_up(job):
    import torch

    from relion_solvar.pipeline.devices import select_device

    device = select_device(job)
    total = torch.arange(100.0, device=device)[job.process :: job.processes].sum()
    if job.processes > 1:
        torch.distributed.all_reduce(total)
    job.say(f"total {total.item():.0f} on {device} with {torch.get_num_threads()} threads")


def add_up_for_ever(job):
    add_up(job)
    announce(job)
    while True:
        add_up(job)
        time.sleep(0.05)


if __name__ == "__main__":
    sys.exit(run_command(COMMAND, sys.argv[1:]))
