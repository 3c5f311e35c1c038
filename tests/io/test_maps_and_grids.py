"""Maps and masks: in, out, and onto another grid."""

import io

import mrcfile
import numpy as np
import pytest
from grids import resample_map, resample_mask
from star_samples import run_relion, write_stack

from relion_solvar.errors import SolvarError
from relion_solvar.io.maps import read_map, read_mask, write_map

VOLUME = np.random.default_rng(0).normal(size=(9, 9, 9)).astype(np.float32)
CENTRE_ANGSTROM = np.array([3.0, -2.0, 1.0])
GRIDS = [(32, 1.5), (33, 1.5), (48, 1.0), (65, 0.83), (24, 2.0), (21, 2.1), (50, 1.5), (24, 1.5)]


def coordinates(box, pixel_size):
    return (np.moveaxis(np.indices((box,) * 3), 0, -1) - box // 2) * pixel_size


def blob(box, pixel_size):
    return np.exp(-np.sum((coordinates(box, pixel_size) - CENTRE_ANGSTROM) ** 2, axis=-1) / (2 * 3.5**2))


def test_written_map_is_valid_and_holds_no_time(tmp_path):
    write_map(tmp_path / "map.mrc", VOLUME.astype(float).T, 1.06)
    assert mrcfile.validate(tmp_path / "map.mrc", print_file=io.StringIO())
    with mrcfile.open(tmp_path / "map.mrc") as mrc:
        np.testing.assert_array_equal(mrc.data, VOLUME.T)
        assert (mrc.get_labels(), mrc.is_volume()) == (["relion_solvar"], True)
    volume, pixel_size = read_map(tmp_path / "map.mrc")
    assert pixel_size == 1.06
    write_map(tmp_path / "again.mrc", volume, pixel_size)
    assert (tmp_path / "again.mrc").read_bytes() == (tmp_path / "map.mrc").read_bytes()


@pytest.mark.parametrize("value", [np.nan, -np.inf, 1e300])
def test_map_that_is_not_finite_is_not_written(tmp_path, value):
    with pytest.raises(SolvarError, match="NaN or infinite"):
        write_map(tmp_path / "map.mrc", np.where(VOLUME > 2, np.float64(value), 0), 1)
    assert not list(tmp_path.iterdir())


def test_axis_order_byte_order_and_unknown_pixel_size(tmp_path):
    with mrcfile.new(tmp_path / "map.mrc", VOLUME.transpose(2, 0, 1).astype(">f4")) as mrc:  # [x, z, y]
        mrc.header.maps, mrc.header.mapr, mrc.header.mapc = 1, 3, 2
    volume, pixel_size = read_map(tmp_path / "map.mrc")
    np.testing.assert_array_equal(volume, VOLUME)
    assert (pixel_size, volume.dtype) == (None, np.float32)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("data", "phrase"),
    [(VOLUME[1:], "not a cube"), (VOLUME * 0, "empty"), (VOLUME * 1e-8, "empty"), (VOLUME * np.nan, "NaN")],
)
def test_refused_masks(tmp_path, data, phrase):
    write_stack(tmp_path / "mask.mrc", data)
    with pytest.raises(SolvarError, match=f"mask.mrc.*{phrase}"):
        read_mask(tmp_path / "mask.mrc")


def test_voxels_that_are_not_cubes(tmp_path):
    mrcfile.write(tmp_path / "map.mrc", VOLUME, voxel_size=(1, 1, 2))
    with pytest.raises(SolvarError, match="1 x 1 x 2 A"):
        read_map(tmp_path / "map.mrc")


@pytest.mark.parametrize("source", GRIDS[:4])
@pytest.mark.parametrize("target", GRIDS)
def test_map_keeps_its_place_and_values(source, target):
    np.testing.assert_allclose(resample_map(blob(*source), source[1], *target), blob(*target), atol=1e-3)


def test_unknown_pixel_size_means_the_same_width():
    np.testing.assert_allclose(resample_map(blob(48, 1.0), None, 32, 1.5), blob(32, 1.5), atol=1e-4)
    np.testing.assert_array_equal(resample_mask(blob(48, 1.0), None, 32, 1.5), resample_mask(blob(48, 1.0), 1, 32, 1.5))


def test_same_grid_changes_nothing():
    np.testing.assert_array_equal(resample_map(VOLUME, 1.06, 9, 1.0600001), VOLUME)


def test_detail_past_nyquist_does_not_alias():
    fine = np.cos(2 * np.pi * 12 / 32 * np.arange(32)) * np.ones((32, 32, 1))
    assert np.abs(resample_map(fine, 1, 16, 2)).max() < 1e-5


def test_rescaling_agrees_with_relion(tmp_path, relion):
    write_map(tmp_path / "map.mrc", blob(48, 1.0), 1.0)
    options = ["--i", "map.mrc", "--o", "small.mrc", "--angpix", "1", "--rescale_angpix", "1.5", "--new_box", "40"]
    run_relion(tmp_path, relion / "relion_image_handler", *options)
    theirs, pixel_size = read_map(tmp_path / "small.mrc")
    np.testing.assert_allclose(resample_map(blob(48, 1.0), 1.0, 40, pixel_size), theirs, atol=1e-3)


@pytest.mark.parametrize("target", GRIDS)
def test_mask_keeps_its_place_and_volume_with_an_empty_solvent(target):
    inside = np.linalg.norm(coordinates(41, 1.1) - CENTRE_ANGSTROM, axis=-1) < 10
    mask = resample_mask(np.where(inside, 1.3, 1e-8), 1.1, *target)
    position = coordinates(*target)
    distance = np.linalg.norm(position - CENTRE_ANGSTROM, axis=-1)
    assert (mask[distance > 14] == 0).all() and (mask[distance < 6] == 1).all()
    assert mask.sum() * target[1] ** 3 == pytest.approx(inside.sum() * 1.1**3, rel=0.01)
    np.testing.assert_allclose(np.tensordot(mask, position, 3) / mask.sum(), CENTRE_ANGSTROM, atol=0.1)


@pytest.mark.parametrize(("size", "box"), [(8, 32), (32, 9), (9, 32), (9, 8)])
def test_full_mask_stays_full_at_the_same_width(size, box):
    assert (resample_mask(np.ones((size,) * 3), None, box, 1.0) == 1).all()
