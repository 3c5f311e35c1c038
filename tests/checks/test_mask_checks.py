"""Masks against the particles' grid, against each other and against a noisy map of the molecule."""

import mrcfile
import numpy as np
import pytest
from scipy import ndimage
from star_samples import run_relion

from relion_solvar.checks.mask_files import check_overlap, load_mask
from relion_solvar.checks.mask_fit import Molecule, check_focus_mask, check_solvent_mask
from relion_solvar.checks.symmetry import check_mask_symmetry
from relion_solvar.errors import SolvarError
from relion_solvar.io.particles.description import OpticsGroup
from relion_solvar.runner.context import Job

BOX, PIXEL = 32, 4.0
OPTICS = OpticsGroup("opticsGroup1", BOX, PIXEL, 300, 2.7, 0.1)


def ball(centre, radius, edge=2.0):
    """`centre` is z, y, x in voxels from the box's."""
    distance = np.linalg.norm(np.moveaxis(np.indices((BOX,) * 3), 0, -1) - BOX // 2 - np.array(centre), axis=-1)
    return (0.5 + 0.5 * np.cos(np.pi * np.clip((distance - radius) / edge, 0, 1))).astype(np.float32)


DOMAINS = [(0, -3, -4), (-6, 2, 1), (6, 3, 6)]
DENSITY = ndimage.gaussian_filter(sum(ball(centre, 2.5, 1) for centre in DOMAINS), 1.2)
MASK = np.max([ball(centre, 4.5) for centre in DOMAINS], axis=0)
FOCUS = ball(DOMAINS[2], 3)
NOISE = np.random.default_rng(0).normal(0, 0.03, (2, BOX, BOX, BOX)).astype(np.float32)
MOLECULE = Molecule.of(DENSITY + NOISE, BOX * PIXEL)


@pytest.fixture
def job(tmp_path):
    return Job(tmp_path)


def placed(job, values, pixel=PIXEL, origin=(0, 0, 0), start=(0, 0, 0), is_focus=False):
    path = job.directory / ("focus.mrc" if is_focus else "mask.mrc")
    with mrcfile.new(path, np.ascontiguousarray(values, np.float32), overwrite=True) as mrc:
        mrc.voxel_size, mrc.header.origin, mrc.nstart = pixel, tuple(origin), tuple(start)
    mask = load_mask(path, OPTICS, is_focus, job)
    if is_focus:
        check_focus_mask(mask, MOLECULE, job)
    else:
        check_solvent_mask(mask, MOLECULE, False, job)
    return mask


@pytest.mark.parametrize(
    "arguments",
    [
        (MASK - 1e-4 * np.abs(NOISE[0]),),
        (MASK > 0.5,),
        (np.ones_like(MASK),),
        (np.pad(MASK, 8),),
        (ndimage.zoom(MASK, 2, order=3), PIXEL / 2),
        (MASK, PIXEL * 1.02),
        (MASK, 0),
        (MASK, PIXEL, [-BOX * PIXEL / 2] * 3),
    ],
    ids=["rounding", "binary", "full", "padded", "finer", "calibrated", "no pixel size", "centred origin"],
)
def test_sound_masks_bring_no_warning(job, arguments):
    placed(job, *arguments)
    assert not job.warnings


def test_masks_from_relion_bring_no_warning(job, relion):
    mrcfile.write(job.directory / "map.mrc", DENSITY, voxel_size=PIXEL)
    for command in (
        "relion_mask_create --i map.mrc --o soft.mrc --ini_threshold 0.4 --extend_inimask 0 --width_soft_edge 8",
        "relion_mask_create --i map.mrc --o hard.mrc --ini_threshold 0.2 --extend_inimask 1 --width_soft_edge 0",
        "relion_image_handler --i hard.mrc --o ringing.mrc --angpix 4 --rescale_angpix 2 --new_box 56",
    ):
        run_relion(job.directory, *command.split())
    assert mrcfile.read(job.directory / "ringing.mrc").min() < -0.1
    for name in ("soft.mrc", "hard.mrc", "ringing.mrc"):
        check_solvent_mask(load_mask(job.directory / name, OPTICS, False, job), MOLECULE, False, job)
    assert not job.warnings


@pytest.mark.parametrize(
    ("sides", "header"),
    [
        ((12, 12, 12), {"origin": np.array([15, 13, 16]) * PIXEL}),
        ((12, 12, 12), {"start": (15, 13, 16)}),
        ((12, 14, 13), {"origin": np.array([15, 13, 16]) * PIXEL}),
    ],
    ids=["origin", "start", "not a cube"],
)
def test_a_cut_out_is_placed_by_its_header(job, sides, header):
    focus = placed(job, FOCUS[16:, 13:, 15:][: sides[0], : sides[1], : sides[2]], is_focus=True, **header)
    np.testing.assert_allclose(focus.values, FOCUS, atol=1e-4)
    assert not job.warnings and focus.amendment


@pytest.mark.parametrize(
    ("arguments", "phrase"), [((MASK, 1), "1 A in box 32, and the particles have 4 A"), ((255 * MASK,), "up to 255")]
)
def test_a_mask_with_a_plain_slip_is_mended(job, arguments, phrase):
    np.testing.assert_allclose(placed(job, *arguments).values, MASK, atol=1e-5)
    assert len(job.warnings) == 1 and phrase in job.warnings[0] and not job.cautions


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ((np.roll(MASK, 4, 1),), "moved by"),
        ((MASK[::-1],), "mirrored"),
        ((MASK.T,), "x and z exchanged"),
        ((FOCUS,), "--focus_mask"),
        ((MASK, 2 * PIXEL), "8 A in box 32"),
        ((MASK, PIXEL, (20, 0, 0)), "origin (20, 0, 0)"),
    ],
    ids=["shifted", "mirrored", "transposed", "one domain", "scaled", "origin"],
)
def test_a_doubtful_mask_stands_beside_the_verdict(job, arguments, phrase):
    placed(job, *arguments)
    assert phrase in job.cautions[0] and "mask.mrc" in job.cautions[0]


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        *[((peak * (DENSITY / DENSITY.max() + NOISE[0] / 3),), "map and not a mask") for peak in (0.05, 1, 2.8)],
        ((0.02 * DENSITY,), "map and not a mask"),
        ((1 - MASK,), "inverted"),
        ((ball((8, -9, 0), 2),), "misses the molecule"),
        ((FOCUS[16:28, 13:25, 15:27], PIXEL, (900, 0, 0)), "nothing of this mask"),
        ((MASK[4:28, 4:28, 4:28], 1), "pixel size of 1 A"),
    ],
)
def test_a_mask_that_cannot_give_a_result_is_refused(job, arguments, phrase):
    with pytest.raises(SolvarError, match=f"mask.mrc.*{phrase}"):
        placed(job, *arguments)


def test_a_focus_that_selects_nothing(job):
    mask = placed(job, MASK)
    check_overlap(mask, placed(job, FOCUS, is_focus=True), job)
    assert not job.warnings
    focus = placed(job, ball((8, -9, 0), 2), is_focus=True)
    assert "focus.mrc: the consensus has no density" in job.cautions[0]
    with pytest.raises(SolvarError, match="focus.mrc.*selects nothing.*mask.mrc"):
        check_overlap(mask, focus, job)


def test_a_mask_must_have_the_symmetry(job):
    turns = 2 * np.pi / 3 * np.arange(3)
    trimer = np.max([ball((2, 8 * np.sin(turn), 8 * np.cos(turn)), 3) for turn in turns], axis=0)
    mrcfile.write(job.directory / "mask.mrc", trimer, voxel_size=PIXEL)
    mask = load_mask(job.directory / "mask.mrc", OPTICS, False, job)
    check_mask_symmetry(mask, "C3", job)
    assert not job.warnings
    check_mask_symmetry(mask, "C2", job)
    assert "symmetry C2" in job.cautions[0]
