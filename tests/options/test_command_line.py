"""Flags as RELION's GUI and people type them, options files as editors save them, and the text made from both."""

import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from job_driver import markers

from relion_solvar import __version__, cli
from relion_solvar.errors import SolvarError
from relion_solvar.options import manual
from relion_solvar.options.config import write_config
from relion_solvar.options.flags import flags_of
from relion_solvar.options.jobs import JOBS, MAIN, Command
from relion_solvar.options.main_job import CommonOptions, option
from relion_solvar.options.parser import output_directory, parse


def read(line, command=MAIN):
    return parse(command, ["--o", "job/", "--in_parts", "p.star", *shlex.split(line)])


@pytest.mark.parametrize(
    ("line", "name", "value"),
    [
        ("", "rank", None),
        ("--rank 0", "rank", 0),
        ("--rank=4", "rank", 4),
        ("----Rank 4.0", "rank", 4),
        ("--rank AUTO", "rank", None),
        ("--rank 4 --rank 4", "rank", 4),
        ("--refine-poses FALSE", "refine_poses", False),
        ("--dry_run --j 1", "dry_run", True),
        ("--invert_contrast", "invert_contrast", True),
        ("--invert_contrast 0", "invert_contrast", False),
        ("--in_3Dref ref.mrc --pipeline-control job/", "in_3dref", Path("ref.mrc")),
        ("--in_mask ''", "in_mask", None),
        ("--objective LS", "objective", "ls"),
        ("--gpu", "gpu", "0"),
        ("--gpu ''", "gpu", "auto"),
        ("--gpu 0,1", "gpus", (0, 1)),
        ("--gpu No", "gpu", "no"),
    ],
)
def test_accepted(line, name, value):
    assert getattr(read(line)[0], name) == value


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--optimizer adam", "Did you mean --optimiser?"),
        ("--symmetry C3", "Did you mean --sym?"),
        ("--ctf_phase_flipped", "Did you mean --phase_flipped?"),
        ("--K 4", "Did you mean --states?"),
        ("--rank 129", "from 0 to 128, or auto, not '129'"),
        ("--rank -1", "from 0 to 128"),
        ("--rank 2.5", "whole number"),
        ("--rank --j 1", "--rank needs a value"),
        ("--rank 4 --rank 5", "given twice"),
        ("--in_mask my mask.mrc", "quotes"),
        ("--max_memory nan", "a number"),
        ("--max_memory inf", "a number"),
        ("--refine_poses maybe", "yes or no"),
        ("--projector cubic", "one of nearest, trilinear, nufft"),
        ("--gpu 0:0", "twice"),
        ("--gpu cuda", "0:1:2:3"),
        ("--gpu 0:1 --processes 3", "one process for each device"),
        ("--epochs 3", "only to --optimiser adam"),
        ("--objective ls --refine_poses yes", "least squares"),
        ("--projector nearest --refine_poses", "no gradient"),
    ],
)
def test_refused(line, message):
    with pytest.raises(SolvarError) as refusal:
        read(line)
    assert message in str(refusal.value)


@pytest.mark.parametrize("line", ["--objective ls", "--projector nearest"])
def test_default_pose_refinement_gives_way_and_says_so(line):
    options, (note,) = read(line)
    assert not options.refine_poses
    assert line in note
    assert read(f"{line} --refine_poses no") == (options, [])


@dataclass(frozen=True, kw_only=True)
class ListOptions(CommonOptions):
    numbers: tuple[float, ...] = option((), "Numbers")
    words: tuple[str, ...] | None = option(None, "Words")


def test_several_values_survive_the_options_file(tmp_path):
    command = Command("lists", "", f"{__name__}:ListOptions", "")
    options, _ = read("--numbers -1,2 3 --numbers 4 --words 1,0 0,1", command)
    assert (options.numbers, options.words) == ((-1, 2, 3, 4), ("1,0", "0,1"))
    write_config(tmp_path / "options.yaml", "lists", options)
    assert parse(command, ["--config", str(tmp_path / "options.yaml")])[0] == options


def test_options_file_repeats_the_options_and_flags_win(tmp_path):
    path = tmp_path / "options.yaml"
    options, _ = read("--gpu 1:2 --in_mask 'Måsk #1: a.mrc' --focus_mask 010 --scratch_dir null --max_memory 2.5")
    write_config(path, "main", options)
    assert parse(MAIN, ["--config", str(path)])[0] == options
    assert parse(MAIN, ["--gpu", "no", "--config", str(path)])[0].gpu == "no"
    assert output_directory(["--config", str(path), "--rnak"]) == Path("job")


CLEAN = "rank: 10\nrefine_poses: no\ngpu: 1:2\nin_mask: mäsk.mrc\n"


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(": ", ":\t").replace("\n", "\t\n").encode(),
        CLEAN.replace(": ", "\u00a0:\u00a0").encode(),
        CLEAN.replace("refine_poses: no", "Refine-Poses: NO").encode(),
        CLEAN.replace("rank: 10", "--rank: 010").encode(),
        "# 3 Å\n".encode("cp1252") + CLEAN.encode(),
    ],
)
def test_options_file_as_people_save_it(tmp_path, content):
    (tmp_path / "my.yaml").write_bytes(content)
    assert read(f"--config {tmp_path}/my.yaml") == read("--rank 10 --refine_poses no --gpu 1:2 --in_mask mäsk.mrc")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "line 4: not UTF-8"),
        (b"", "holds no options"),
        (b"rank = 4", "not a list of named options"),
        (b"seed: 1\nrank:4\nbox: 32", "not valid YAML"),
        (b"rank: 4\nRank: 5", "line 2: rank is set twice"),
        (b"rnak: 4", "Did you mean --rank?"),
        (b"rank: [1, 2]", "whole number"),
        (b"max_memory: 1,5", "a number"),
        (b"solver:\n  rank: 4", "not nested"),
        (b"in_mask: a.mrc\n  b.mrc", "line 2: this line has no name"),
        ("in_mask: “a.mrc”".encode(), "curly quotes"),
        (b"format_version: 2", "format_version 2"),
        (b"job: select", "of the select job"),
        (b"[" * 5000, "not valid YAML"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_options_file_that_cannot_be_trusted(tmp_path, content, message):
    (tmp_path / "my.yaml").write_bytes(content)
    with pytest.raises(SolvarError, match=r"my\.yaml") as refusal:
        read(f"--config {tmp_path}/my.yaml")
    assert message in str(refusal.value)


@pytest.mark.parametrize(
    ("words", "message"),
    [(["selct"], "relion_solvar select?"), ([], "--in_parts is required"), (["--help"], "no option --help")],
)
def test_whatever_relion_starts_leaves_a_marker(tmp_path, capsys, words, message):
    assert cli.main([*words, "--o", str(tmp_path), "--pipeline_control", str(tmp_path)]) == 1
    assert message in capsys.readouterr().err
    assert markers(tmp_path) == ["FAILURE"]


def test_version(capsys):
    assert cli.main(["--version"]) == 0
    assert capsys.readouterr().out == f"relion_solvar {__version__}\n"


@pytest.mark.parametrize("command", JOBS.values(), ids=JOBS)
def test_help_names_every_flag_and_loads_no_heavy_library(command):
    words = [sys.executable, "-X", "importtime", "-m", *command.executable.split(), "--help"]
    result = subprocess.run(words, capture_output=True, text=True, check=True)
    assert all(f"--{name} " in result.stdout for name in flags_of(command.options_class))
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "relion_solvar.cli" in imported
    assert not imported & {"numpy", "torch", "pandas", "numba", "scipy", "matplotlib", "yaml"}


def test_documented_options_are_current():
    page = Path(__file__).parents[2] / "docs/options.md"
    assert page.read_text() == manual.markdown(), "run: python -m relion_solvar.options.manual > docs/options.md"
