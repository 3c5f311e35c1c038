"""Point groups, against the matrices that RELION prints."""

import re
import subprocess

import numpy as np
import pytest

from relion_solvar.errors import SolvarError
from relion_solvar.optics.symmetry import symmetry_operators

NAMES = ["C1", "C2", "C7", "D1", "D2", "D3", "D4", "D6", "D7", "T", "O", "I", "I1", "I2", "I3", "I4"]


@pytest.mark.parametrize("name", NAMES)
def test_operators_are_those_of_relion(name, relion, tmp_path):
    command = [relion / "relion_refine", "--sym", name, "--print_symmetry_ops", "--i", "a", "--o", "b"]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60).stdout
    theirs = np.array([block.split()[:9] for block in re.split(r"R\(\d+\)=", printed)[1:]], float).reshape(-1, 3, 3)
    ours = symmetry_operators(name)
    same = np.abs(ours[:, None] - theirs).max(axis=(2, 3)) < 1e-4
    assert (same.sum(0) == 1).all() and (same.sum(1) == 1).all()
    assert np.array_equal(ours[0], np.eye(3))


def test_case_and_spaces_do_not_matter():
    assert np.array_equal(symmetry_operators(" d7 "), symmetry_operators("D7"))


@pytest.mark.parametrize("name", ["", "C0", "C100", "D", "I5", "Cs", "C2v", "OH"])
def test_other_names_are_refused(name):
    with pytest.raises(SolvarError, match="not a supported point group"):
        symmetry_operators(name)
