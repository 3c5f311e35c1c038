"""Projects from a user's maps and models, and images rendered by RELION."""

import math

import gemmi
import mrcfile
import numpy as np
import pytest

from relion_solvar import cli
from relion_solvar.io.maps import write_map
from relion_solvar.simulate import simulate
from relion_solvar.simulate.scoring import Truth

ATOMS = np.array([(20, 0, 0), (-20, 0, 0), (0, 12, -8), (0, -12, 8)])


def write_models(path, models):
    lines = []
    for number, atoms in enumerate(models, 1):
        places = [("ATOM  ", "ALA", "C", place) for place in atoms + 100] + [("HETATM", "HOH", "O", (0, 0, 0))]
        lines.append(f"MODEL     {number:4d}")
        for serial, (record, residue, element, (x, y, z)) in enumerate(places, 1):
            position = f"{x:8.3f}{y:8.3f}{z:8.3f}"
            lines.append(
                f"{record}{serial:5d}  {element}   {residue} A{serial:4d}    {position}  1.00  0.00{element:>12}"
            )
        lines.append("ENDMDL")
    path.write_text("\n".join(lines) + "\n")


def test_each_model_is_a_state_with_its_atoms_in_place(tmp_path):
    models = [ATOMS, ATOMS[:, [1, 2, 0]]]
    write_models(tmp_path / "two.pdb", models)
    gemmi.read_structure(str(tmp_path / "two.pdb")).make_mmcif_document().write_file(str(tmp_path / "two.cif"))
    flags = f"{tmp_path}/out --molecules {tmp_path}/two.pdb {tmp_path}/two.cif --box 20 --pixel_size 4 --particles 20"
    assert cli.main(["simulate", *flags.split()]) == 0
    truth = Truth.load(tmp_path / "out")
    for state, atoms in zip(truth.states, models * 2, strict=True):
        peaks = np.argwhere(state > 0.9 * state.max())[:, ::-1]
        assert sorted(peaks.tolist()) == sorted((atoms // 4 + 10).tolist())
        assert (truth.mask[tuple(peaks.T[::-1])] == 1).all()


def test_maps_are_resampled_and_keep_their_size_in_angstroms(tmp_path):
    def blob(box, pixel_size, centre):
        places = (np.indices((box,) * 3)[::-1].T - box // 2) * pixel_size
        return np.exp(-np.square(places - centre).sum(axis=-1) / (2 * 8**2)).T

    centres = (12, 0, -6), (0, 12, 0)
    write_map(tmp_path / "a.mrc", blob(40, 2, centres[0]), 2)
    write_map(tmp_path / "b.mrc", blob(30, 3, centres[1]), 3)
    simulate(tmp_path / "out", molecules=[tmp_path / "a.mrc", tmp_path / "b.mrc"], box=24, margin=1.2, particles=20)
    truth = Truth.load(tmp_path / "out")
    assert np.abs(truth.states / truth.states.max() - [blob(24, 4, centre) for centre in centres]).max() < 0.05
    assert np.square(truth.states * (1 - truth.mask)).sum() < 0.005 * np.square(truth.states).sum()


def test_relion_renders_the_same_project(relion, tmp_path):
    settings = {"scene": "missing_piece", "particles": 9, "box": 32, "snr": math.inf, "flaws": "envelope,scale"}
    ours, theirs = (simulate(tmp_path / name, renderer=name, **settings) for name in ("finufft", "relion"))
    first, second = (mrcfile.read(project / "particles.mrcs") for project in (ours, theirs))
    assert 0 < np.linalg.norm(first - second) < 0.03 * np.linalg.norm(first)
    assert {path.name for path in ours.iterdir()} == {path.name for path in theirs.iterdir()}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--molecules absent.pdb", "absent.pdb: unreadable"),
        ("--molecules text.pdb", "text.pdb: has a model with no atoms"),
        ("--molecules one.pdb dark.mrc", "mixes maps and atomic models"),
        ("--molecules dark.mrc", "dark.mrc: is empty, or its molecule is dark"),
        ("--molecules one.pdb --pixel_size 1 --box 20", "too far for a box of 20 A"),
        ("--molecules one.pdb --scene ring", "only one of them"),
        ("--renderer relion --tilts 3", "Leave it out for tilts"),
        ("--renderer relion --box 12 --particles 4", "Put RELION on PATH"),
    ],
)
def test_unusable_requests_are_named(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    write_models(tmp_path / "one.pdb", [ATOMS])
    write_map(tmp_path / "dark.mrc", -np.ones((8, 8, 8)), 2)
    (tmp_path / "text.pdb").write_text("not a model\n")
    assert cli.main(["simulate", "out", *flags.split()]) == 1
    assert message in capsys.readouterr().err and not list(tmp_path.glob("out/*"))
