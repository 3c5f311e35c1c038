"""Optics groups that differ must give one map, and no variability."""

import math
from dataclasses import replace

import mrcfile
import numpy as np
from whole_jobs import call, consensus, fit

from relion_solvar.simulate import Group, simulate
from relion_solvar.simulate.scoring import Truth, fsc

BOX = 24
SHELLS = slice(1, int(0.8 * BOX / 2) + 1)
# RELION 3.1.3 lets beam tilt replace odd terms 3 and 4 where it should add to them, so no group here has both.
SIX = [
    Group(pixel_size_angstrom=2, beam_tilt_mrad=(3, -2), mag_matrix=((1.04, 0.02), (0.01, 0.97))),
    Group(pixel_size_angstrom=2, odd_zernike=(0, 0, 90, -60, 80, 70), voltage_kv=200),
    Group(pixel_size_angstrom=2, even_zernike=(0, 15, 0, -12, 200, 0, 0, 0, -300), phase_shift_degrees=30),
    Group(pixel_size_angstrom=2, beam_tilt_mrad=(-2, 3), mag_matrix=((0.96, -0.03), (0, 1.03)), cs_mm=2),
    Group(pixel_size_angstrom=2, odd_zernike=(1, -1, -80, 50, 0, 90), even_zernike=(0, -10, 0, 10)),
    Group(pixel_size_angstrom=2, mag_matrix=((1, 0.04), (0.04, 1)), ctf_bfactor_angstrom2=30, ctf_scale=0.8),
]


def our_consensus(directory, groups):
    simulate(directory, scene="rigid", particles=1200, box=BOX, snr=math.inf, groups=groups)
    return consensus(fit(directory, maps=True, rank=0, refine_poses=False, refine_contrast=False)[1].directory)


def with_two_pixel_sizes(groups):
    return [*groups[:3], *(replace(group, pixel_size_angstrom=1.85) for group in groups[3:])]


def test_consensus_agrees_with_relion_reconstruct(tmp_path, relion):
    ours = our_consensus(tmp_path, with_two_pixel_sizes(SIX))
    call(tmp_path, "relion_reconstruct", "--i", "particles.star", "--o", "theirs.mrc", "--ctf")
    curve = fsc(ours, mrcfile.read(tmp_path / "theirs.mrc"))[SHELLS]
    assert curve.min() >= 0.98


def test_consensus_agrees_with_the_truth_where_relion_is_no_oracle(tmp_path):
    """Every group has beam tilt together with odd terms, and one has another box."""
    groups = [replace(group, beam_tilt_mrad=(2, -3), odd_zernike=(0, 0, 40, -60, 80, 30)) for group in SIX]
    groups = with_two_pixel_sizes([*groups[:5], replace(groups[5], box=28)])
    curve = fsc(our_consensus(tmp_path, groups), Truth.load(tmp_path).mean)[SHELLS]
    assert curve.min() >= 0.98


def test_rigid_molecule_in_unlike_groups_has_rank_0(tmp_path):
    groups = [
        Group(pixel_size_angstrom=2),
        Group(pixel_size_angstrom=1.8, voltage_kv=200, noise=2),
        Group(pixel_size_angstrom=2.02, beam_tilt_mrad=(3, -2), noise=0.7),
    ]
    simulate(tmp_path, scene="rigid", particles=1500, box=BOX, snr=0.5, groups=groups)
    found, _ = fit(tmp_path)
    assert found.rank == 0 and found.outlier.mean() < 0.01
    np.testing.assert_allclose(np.median(found.noise_spectra, axis=1), [1, 4, 0.49], rtol=0.15)
