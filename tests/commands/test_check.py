"""relion_solvar check."""

import re

import pytest
import torch

from relion_solvar import cli
from relion_solvar.commands import check
from relion_solvar.kernels.cpu import NumbaKernel

QUICK = ["check", "--gpu", "no", "--j", "1", "--box", "16"]


@pytest.fixture(autouse=True)
def undisturbed(monkeypatch):
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    monkeypatch.setattr(check, "_TIMED_RANK", 3)  # is compiled already


def test_a_sound_machine_passes_and_is_described(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli.main(QUICK) == 0
    output = capsys.readouterr().out
    assert f"PyTorch {torch.__version__}" in output and "the CPU" in output
    assert re.search(r"[1-9][0-9,]* particles per second", output)
    assert output.endswith("All is well.\n") and not list(tmp_path.iterdir())


def test_a_benchmark_leaves_one_file_with_each_stage_and_replaces_none(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(check, "_check_job", lambda gpu, threads: [])
    assert cli.main([*QUICK, "--particles", "200", "--benchmark"]) == 0
    (file,) = tmp_path.iterdir()
    text = file.read_text()
    assert capsys.readouterr().out.startswith(text) and "particles per second" in text
    assert text.count("== ") == text.count("   took ") > 8 and "== Making half-maps" in text
    assert cli.main([*QUICK, "--benchmark"]) == 1
    assert "Give --benchmark another file" in capsys.readouterr().err and file.read_text() == text


def test_a_failure_is_in_the_benchmarks_file(tmp_path, monkeypatch):
    monkeypatch.setattr(check, "_check_kernel", lambda kernel, device: 1 / 0)
    assert cli.main([*QUICK, "--benchmark", str(tmp_path / "times.txt")]) == 1
    assert re.search(r"(?s)^Software.*ZeroDivisionError", (tmp_path / "times.txt").read_text())


def test_a_kernel_that_errs_by_a_thousandth_fails(capsys, monkeypatch):
    monkeypatch.setattr(NumbaKernel, "gram", lambda *args, real=NumbaKernel.gram: 1.001 * real(*args))
    monkeypatch.setattr(check, "_check_job", lambda gpu, threads: [])
    assert cli.main(QUICK) == 1
    assert re.search(r"To fix:\n +The gram .* is wrong by 1.0e-03", capsys.readouterr().out)


@pytest.mark.parametrize(("flags", "cause"), [(["--gpu", "0:1"], "one device"), (["--gpu", "99"], "device 99, but")])
def test_a_gpu_that_is_not_there_is_explained(capsys, flags, cause):
    assert cli.main(["check", *flags]) == 1
    assert cause in capsys.readouterr().err
