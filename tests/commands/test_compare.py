"""The compare job, and the conditions of the select job."""

import numpy as np
import pytest
import starfile
from synthetic_conditions import two_states, write_job

from relion_solvar.commands import compare, select
from relion_solvar.errors import SolvarError
from relion_solvar.options.follow_up import CompareOptions, SelectOptions
from relion_solvar.runner.context import Job

NAMES = ("apo $x_1$", "_drug <b>")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    fit, states, is_open = two_states((0.25, 0.6), 1500, np.random.default_rng(0))
    minutes = np.array(["30", "5", "100"])[np.arange(3000) // 100 % 3]
    return write_job(tmp_path_factory.mktemp("job"), fit, states, NAMES, minutes=minutes), is_open


def run(finished, directory, **flags):
    nodes = compare.run(CompareOptions(o=directory, in_parts=finished[0], **flags), job := Job(directory))
    assert [node.path.read_bytes()[:4] for node in nodes] == [b"%PDF"] * 2
    return starfile.read(directory / "run_model.star"), job


def test_the_optics_groups_are_the_default(finished, tmp_path, capsys):
    tables, _ = run(finished, tmp_path)
    found = tables["conditions"].query("solvarState == 2")
    assert tuple(found["solvarCondition"]) == NAMES and tables["general"]["solvarConditionsVerdict"] == "differ"
    assert list(found["solvarPopulation"]) == pytest.approx(finished[1].reshape(2, -1).mean(axis=1), abs=0.04)
    assert "The populations differ between the conditions." in capsys.readouterr().out


def test_a_column_of_numbers_is_in_their_order(finished, tmp_path):
    tables, _ = run(finished, tmp_path, by="_minutes")
    assert list(tables["condition_sizes"]["solvarCondition"]) == [5, 30, 100]
    assert tables["general"]["solvarConditionsVerdict"] == "same"


def test_patterns_may_share_a_name_and_leave_rows_out(finished, tmp_path):
    tables, job = run(finished, tmp_path, micrographs=("a=Grid1/mic?.", "a=Grid1/mic10", "Grid2"))
    assert tables["condition_sizes"].values.tolist() == [["a", 1100, 11], ["Grid2", 1500, 15]]
    assert job.warnings == ["400 particles match no pattern of --micrographs, and are left out."]


@pytest.mark.parametrize(
    "flags, message",
    [
        ({"by": "rlnOpticsGroupNam"}, "Did you mean rlnOpticsGroupName"),
        ({"by": "rlnImageName"}, "gives 3,000 conditions"),
        ({"micrographs": ("Grid1",)}, "gives 1 condition,"),
        ({"micrographs": ("Grid1", "Grid3")}, "no rlnMicrographName holds 'Grid3'"),
        ({"micrographs": ("Grid", "mic1")}, "is in both 'Grid' and 'mic1'"),
        ({"micrographs": ("apo=",)}, "both sides"),
        ({"by": "minutes", "micrographs": ("Grid1",)}, "Leave out one"),
    ],
)
def test_bad_conditions_are_refused(finished, tmp_path, flags, message):
    with pytest.raises(SolvarError, match=message):
        run(finished, tmp_path, **flags)
    assert not list(tmp_path.iterdir())


def test_select_takes_a_condition(finished, tmp_path):
    def selected(**flags):
        select.run(SelectOptions(o=tmp_path, in_parts=finished[0], **flags), Job(tmp_path))
        return starfile.read(tmp_path / "particles.star")["particles"]

    assert list(selected(condition=NAMES[1:])["rlnOpticsGroup"]) == [2] * 1500
    assert sorted(selected(condition=("5", "30"), by="minutes")["minutes"]) == [5] * 1000 + [30] * 1000
    assert len(selected(condition=("early",), micrographs=("early=mic?.mrc",))) == 1000
    with pytest.raises(SolvarError, match="no particle is in 'placebo'"):
        selected(condition=("placebo",))
