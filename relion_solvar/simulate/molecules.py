"""Scenes from a user's own maps or atomic models."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from relion_solvar.errors import SolvarError
from relion_solvar.fourier.resampling import on_grid
from relion_solvar.io.maps import read_map
from relion_solvar.simulate.scenes import Part, Scene
from relion_solvar.simulate.settings import SimulationSettings

_MAP_SUFFIXES = (".mrc", ".map", ".ccp4")
_REACH = 0.33  # box widths from the centre to a model's farthest atom, unless the pixel size is given
_FARTHEST = 0.45  # box widths: no atom may lie beyond
_OUTLINE_LEVEL = 0.15  # of a blurred map's peak: what lies above it is the molecule


def read_molecules(settings: SimulationSettings) -> Scene:
    """Each map, and each model of each coordinate file, is one state. They must share a frame: nothing is aligned."""
    paths, first = [Path(name) for name in settings.molecules], settings.groups[0]
    box = first.box or settings.box
    width = box * first.pixel_size_angstrom if first.pixel_size_angstrom else None
    is_map = [path.suffix.lower() in _MAP_SUFFIXES for path in paths]
    if all(is_map):
        return _from_maps(paths, box, width, settings.margin)
    if any(is_map):
        raise SolvarError("--molecules mixes maps and atomic models, whose frames and scales differ. Give one kind.")
    return _from_models(paths, width, settings.margin)


def _from_maps(paths: list[Path], box: int, width: float | None, margin: float) -> Scene:
    maps, outlines = [], []
    for path in paths:
        volume, pixel_size = read_map(path)
        if pixel_size is None:
            raise SolvarError(f"{path}: has no pixel size. Set it with relion_image_handler --force_header_angpix.")
        width = width or margin * pixel_size * len(volume)
        maps.append(on_grid(volume, pixel_size, box, width, is_mask=False))
        blurred = ndimage.gaussian_filter(maps[-1], box / 64)
        if blurred.max() <= -blurred.min():
            raise SolvarError(f"{path}: is empty, or its molecule is dark. Give a map in which protein is positive.")
        outlines.append((np.argwhere(blurred > _OUTLINE_LEVEL * blurred.max())[:, ::-1] - box // 2) / box)
    assert width is not None
    return Scene(np.empty((0, 3)), [Part(outlines, np.arange(len(maps)))], width_angstrom=width, maps=maps)


def _from_models(paths: list[Path], width: float | None, margin: float) -> Scene:
    models = [atoms for path in paths for atoms in _read_models(path)]
    centre = np.mean([atoms.mean(axis=0) for atoms in models], axis=0)
    reach = max(float(np.linalg.norm(atoms - centre, axis=1).max()) for atoms in models)
    if reach == 0:
        raise SolvarError(f"{paths[0]}: all atoms are in one place. Give a model of a molecule.")
    width = width or margin * reach / _REACH
    if reach > _FARTHEST * width:
        raise SolvarError(
            f"--molecules has atoms {reach:.0f} A from their centre, too far for a box of {width:.0f} A. "
            "Give a larger --box or --pixel_size, and check that the models are superposed."
        )
    forms = [(atoms - centre) / width for atoms in models]
    return Scene(np.empty((0, 3)), [Part(forms, np.arange(len(forms)))], width_angstrom=width)


def _read_models(path: Path) -> list[np.ndarray]:
    """(atoms, 3) in angstroms for each model, without hydrogen, water and alternative conformations."""
    import gemmi

    try:
        structure = gemmi.read_structure(str(path))
    except (OSError, RuntimeError, ValueError, IndexError) as error:
        raise SolvarError(
            f"{path}: unreadable as a model ({error}). Give a PDB or mmCIF file, or an MRC map."
        ) from None
    structure.remove_hydrogens()
    structure.remove_waters()
    structure.remove_alternative_conformations()
    models = [np.array([found.atom.pos.tolist() for found in model.all()]) for model in structure]
    if not models or not all(len(atoms) and np.isfinite(atoms).all() for atoms in models):
        raise SolvarError(f"{path}: has a model with no atoms, or with invalid coordinates. Give a PDB or mmCIF file.")
    return models
