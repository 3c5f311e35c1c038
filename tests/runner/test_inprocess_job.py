"""A job inside the caller's Python, and the choice of device."""

import signal

import pytest
import torch
from job_driver import markers
from stand_in import COMMAND

from relion_solvar.errors import SolvarError
from relion_solvar.pipeline.devices import select_device
from relion_solvar.runner.context import Job
from relion_solvar.runner.inprocess import run_job
from relion_solvar.runner.protocol import Aborted


def test_success_leaves_the_callers_threads_and_signals_alone(tmp_path, capsys):
    before = torch.get_num_threads(), signal.getsignal(signal.SIGTERM)
    given = {"o": tmp_path, "in_parts": "p.star", "act": "add_up", "gpu": "no", "j": before[0] + 1}
    (node,) = run_job(COMMAND, given)
    assert (node.path, markers(tmp_path)) == (tmp_path / "run_data.star", ["SUCCESS"])
    assert f"total 4950 on cpu with {before[0] + 1} threads" in capsys.readouterr().out
    assert (torch.get_num_threads(), signal.getsignal(signal.SIGTERM)) == before
    assert (tmp_path / "cleaned0").exists()


@pytest.mark.parametrize(
    ("given", "error", "message", "marker"),
    [
        ({"rnak": 4}, SolvarError, "--rank", "FAILURE"),
        ({"processes": 2}, SolvarError, "one process", "FAILURE"),
        ({"act": "refuse"}, SolvarError, "no angles", "FAILURE"),
        ({"act": "fill_disk"}, SolvarError, "Free some space", "FAILURE"),
        ({"act": "have_bug"}, SolvarError, "KeyError", "FAILURE"),
        ({"act": "request_abort"}, Aborted, "Aborted", "ABORTED"),
    ],
)
def test_failure_raises_marks_and_frees_the_directory(tmp_path, given, error, message, marker):
    required = {"o": tmp_path, "in_parts": "p.star"}
    with pytest.raises(error, match=message):
        run_job(COMMAND, required | given)
    assert markers(tmp_path) == [marker]
    run_job(COMMAND, required | {"act": "add_up"})
    assert markers(tmp_path) == ["SUCCESS"]


def test_absent_gpu_is_an_error_with_a_way_out(tmp_path):
    with pytest.raises(SolvarError, match=r"device 99, but .* or give --gpu no"):
        select_device(Job(tmp_path, threads=torch.get_num_threads(), gpu=99))


@pytest.mark.gpu
def test_first_gpu_is_the_default(tmp_path):
    assert select_device(Job(tmp_path, threads=torch.get_num_threads(), gpu="auto")) == torch.device("cuda", 0)
