"""The tutorial from start to end. Its commands, its forms and the sentences that it quotes are read from the page.

Our jobs run in this process, which spares each the imports. test_under_relion.py has the pipeliner start them.
"""

import os
import re
import shlex
from pathlib import Path

import pytest
import starfile
from whole_jobs import MACHINE, call, markers

from relion_solvar import cli
from relion_solvar.options.jobs import FOLLOW_UPS, MAIN
from relion_solvar.options.parser import split_flags
from relion_solvar.runner.inprocess import run_job

PAGE = (Path(__file__).parents[2] / "docs/tutorial.md").read_text()
FIRST_JOB = 12


def run_command(words):
    if words[0] == "cd":
        os.chdir(words[1])
    elif words[0] != "relion_solvar":
        call(Path(), *words)
    elif words[1] == "simulate":
        assert cli.main(words[1:]) == 0
    else:
        command, flags = (FOLLOW_UPS[words[1]], words[2:]) if words[1] in FOLLOW_UPS else (MAIN, words[1:])
        given = {name: each[0] if len(each) == 1 else each for name, (each,) in split_flags(flags).items() if name}
        run_job(command, given | MACHINE)


def run_form(table, number):
    """As the job with this number."""
    fields = {name: re.findall("`(.+?)`", value) for name, value in re.findall(r"^\| (.+?) \| (`.+`) \|$", table, re.M)}
    if "External executable" in fields:
        job = f"External/job{number:03d}/"
        [executable], [particles] = fields.pop("External executable"), fields.pop("Input particles")
        params = " ".join(f"--{label} {value}" for label, value in fields.values())
        run_command(shlex.split(f"{executable} --o {job} --in_parts {particles} {params}"))
    else:
        job = f"PostProcess/job{number:03d}/"
        pipeline = f"# version 30001\n\ndata_pipeline_general\n\n_rlnPipeLineJobCounter {number}\n"
        Path("default_pipeline.star").write_text(pipeline)
        options = ";".join(f"{name}: == {value}" for name, (value,) in fields.items())
        call(Path(), "relion_pipeliner", "--addJob", "PostProcess", "--addJobOptions", options)
        call(Path(), "relion_pipeliner", "--RunJobs", job, "--sec_wait_after", "0")
        assert Path(job, "postprocess.mrc").exists()
    assert markers(Path(job)) == ["SUCCESS"]


def without_figures(text):
    return re.sub(r"\d[\d.]*\d|\d", "#", " ".join(text.split()))


def test_the_tutorial_works_as_written(relion, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    number, log = FIRST_JOB, ""
    for block in PAGE.split("\n\n"):
        if block.startswith("    "):
            for line in block.splitlines():
                run_command(shlex.split(line))
        elif block.startswith("| Field"):
            run_form(block, number)
            number += 1
        elif block.startswith(">"):
            for line in block.splitlines():
                assert without_figures(line.removeprefix(">")) in without_figures(log)
        log = capsys.readouterr().out or log

    project = tmp_path / "tutorial"
    assert number == FIRST_JOB + 6 and (project / "External/job013/trajectory.gif").exists()
    assert starfile.read(project / "External/job015/run_model.star")["general"]["solvarTurnRange"] == pytest.approx(
        50, abs=8
    )
    counts = starfile.read(project / "trimer/External/job001/run_model.star")["subunit_counts"]
    assert counts["solvarPopulation"].tolist() == pytest.approx([0.4, 0.2, 0.15, 0.25], abs=0.03)
