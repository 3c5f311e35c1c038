"""One of the two processes of a job, each on a pretend GPU of its own.

    python gpu_process.py PROCESS PORT LISTENER_FD

It leaves what it planned, decided and ended with in process<N>.pt.
"""

import sys
from pathlib import Path
from unittest import mock

import torch
from pretend_gpu import PretendGpu

from relion_solvar.commands import main
from relion_solvar.options.main_job import Options
from relion_solvar.pipeline import fitting
from relion_solvar.runner.context import Job, Rendezvous

OPTIONS = {"o": "job", "in_parts": "perturbed.star", "in_mask": "mask.mrc", "rank": 1, "states": 3}


def run(process, port, listener):
    record = {"steps": []}

    def advance(problem, state, real=fitting.advance):
        record["steps"].append((state.stage, state.model.band, state.model.rank))
        state = real(problem, state)
        record["volumes"] = [half.volumes.cpu() for half in state.model.halves]
        return state

    def prepare(*arguments, real=main.prepare):
        checked = real(*arguments)
        record["memory"] = checked.memory.device
        return checked

    rendezvous = Rendezvous("127.0.0.1", port, listener if process == 0 else None)
    job = Job(Path("job"), process=process, processes=2, gpu=0, rendezvous=rendezvous)
    job.directory.mkdir(exist_ok=True)
    with (
        PretendGpu(size=(40e9, 11e9)[process], seed=process).installed(),
        mock.patch.object(fitting, "advance", advance),
        mock.patch.multiple(main, prepare=prepare, _write_results=lambda *arguments: []),
    ):
        main.run(Options.resolve(OPTIONS)[0], job)
    torch.save(record, f"process{process}.pt")


if __name__ == "__main__":
    run(*map(int, sys.argv[1:]))
