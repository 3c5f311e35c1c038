"""Our image model, from the STAR file to the slice, against RELION's programs."""

import subprocess

import mrcfile
import numpy as np
import pandas as pd
import pytest
import starfile
import torch

from relion_solvar.fourier.disc import disc_pixels, from_disc, to_disc
from relion_solvar.io.particles.reading import read_particles
from relion_solvar.kernels.interface import Batch
from relion_solvar.kernels.reference import TorchKernel
from relion_solvar.optics.ctf import GroupOptics, magnifications
from relion_solvar.optics.poses import rotations_from_euler

COUNT, PIXEL_ANGSTROM = 12, 2.0
MAGNIFICATION = {"rlnMagMat00": 1.04, "rlnMagMat01": 0.05, "rlnMagMat10": -0.02, "rlnMagMat11": 0.97}
EVEN_ZERNIKE = {"rlnEvenZernike": "[0.2,30,-10,25,400,-8,6,10,-500]"}
BEAM_TILT = {"rlnBeamTiltX": 3.0, "rlnBeamTiltY": -2.0}
# The box, and further columns of the optics table and of the particle table.
PROJECTED = {
    "plain": (48, {}, {}),
    "odd box": (47, {}, {}),
    "other microscope": (48, {"rlnVoltage": 120.0, "rlnSphericalAberration": 6.3, "rlnAmplitudeContrast": 0.3}, {}),
    "phase shift": (48, {}, {"rlnPhaseShift": np.linspace(20, 160, COUNT)}),
    "B-factor": (48, {}, {"rlnCtfBfactor": np.linspace(50, 200, COUNT)}),
    "scale": (48, {}, {"rlnCtfScalefactor": np.linspace(0.4, 1.6, COUNT)}),
    "even Zernike terms": (48, EVEN_ZERNIKE, {}),
    "magnification": (48, MAGNIFICATION, {}),
    "magnified Zernike terms": (48, MAGNIFICATION | EVEN_ZERNIKE, {}),
    "phase-flipped": (48, {"rlnCtfDataArePhaseFlipped": 1}, {}),
    "premultiplied": (48, {"rlnCtfDataAreCtfPremultiplied": 1}, {}),
}
FLAGS = {"phase-flipped": "--ctf_phase_flip", "premultiplied": "--ctf2"}
# What relion_project leaves out. relion_reconstruct 3.1 is no oracle for odd boxes, where it does not recover the map
# from relion_project's images either. It also lets a beam tilt replace the two coma terms, where RELION 5 and we add
# them; CtfRefine writes zeros there.
RECONSTRUCTED = {
    "magnification": MAGNIFICATION,
    "beam tilt": BEAM_TILT,
    "odd Zernike terms": {"rlnOddZernike": "[3,-2,120,2,-1,-90]"},
    "all together": MAGNIFICATION | BEAM_TILT | EVEN_ZERNIKE | {"rlnOddZernike": "[3,-2,120,0,0,-90]"},
}


def write_input(directory, count, box, optics_columns, particle_columns):
    rng, x = np.random.default_rng(0), np.arange(box) - box // 2
    ball = x[:, None, None] ** 2 + x[:, None] ** 2 + x**2 < (0.25 * box) ** 2
    volume = np.float32(rng.normal(size=ball.shape) * ball)
    mrcfile.write(directory / "map.mrc", volume, voxel_size=PIXEL_ANGSTROM)
    optics = {
        "rlnOpticsGroup": [1],
        "rlnOpticsGroupName": "one",
        "rlnVoltage": 300.0,
        "rlnSphericalAberration": 2.7,
        "rlnAmplitudeContrast": 0.1,
        "rlnImagePixelSize": PIXEL_ANGSTROM,
        "rlnImageSize": box,
        "rlnImageDimensionality": 2,
    }
    ranges = {
        "rlnAngleRot": (-180, 180),
        "rlnAngleTilt": (0, 180),
        "rlnAnglePsi": (-180, 180),
        "rlnOriginXAngst": (-6, 6),
        "rlnOriginYAngst": (-6, 6),
        "rlnDefocusU": (3000, 4000),
        "rlnDefocusV": (2000, 3000),
        "rlnDefocusAngle": (0, 180),
    }
    particles = {label: rng.uniform(*limits, count) for label, limits in ranges.items()}
    particles |= {"rlnOpticsGroup": 1, "rlnImageName": [f"{i + 1}@images.mrcs" for i in range(count)]}
    tables = {"optics": optics | optics_columns, "particles": particles | particle_columns}
    starfile.write({name: pd.DataFrame(table) for name, table in tables.items()}, directory / "particles.star")
    box = int(np.ravel(tables["optics"]["rlnImageSize"])[0])
    mrcfile.write(directory / "images.mrcs", np.zeros((count, box, box), np.float32), overwrite=True)
    particles = read_particles(directory / "particles.star", project_dir=directory).particles
    (directory / "images.mrcs").unlink()
    return torch.tensor(volume), particles


def run(relion, directory, command):
    program, *arguments = command.split()
    subprocess.run([relion / program, *arguments], cwd=directory, capture_output=True, check=True, timeout=120)


def slices(volume, particles, magnification, band):
    """(n, p) orthonormal Fourier pixels of the volume's sums along the lines of sight."""
    count, pixels = len(particles), torch.tensor(disc_pixels(band)).float()
    plane = torch.tensor(rotations_from_euler(particles.euler_degrees)[:, :, :2] @ magnification).float()
    first, data = torch.zeros(count, dtype=torch.int64), torch.ones((1, 3, pixels.shape[1]), dtype=torch.float16)
    batch = Batch(data, first, plane, torch.zeros(count, 2), first, torch.ones(1, pixels.shape[1]), pixels)
    kernel, mix = TorchKernel(), torch.tensor([len(volume) ** 2, 0.0, 0.0]).repeat(count, 1)
    return kernel.combine(kernel.to_grid(volume[None]), batch, mix)


def agreement(theirs, ours):
    """Along the last axis: the correlation, and their amplitude relative to ours."""
    overlap = (ours.conj() * theirs).real.sum(-1)
    return overlap / (ours.norm(dim=-1) * theirs.norm(dim=-1)), overlap / ours.norm(dim=-1) ** 2


@pytest.mark.parametrize("name", PROJECTED)
def test_our_projection_is_that_of_relion_project(name, relion, tmp_path):
    box = PROJECTED[name][0]
    volume, particles = write_input(tmp_path, COUNT, *PROJECTED[name])
    options = f"--ctf --angpix {PIXEL_ANGSTROM} {FLAGS.get(name, '')}"
    run(relion, tmp_path, f"relion_project --i map.mrc --ang particles.star --o images {options}")
    images, band = torch.tensor(mrcfile.read(tmp_path / "images.mrcs")), box // 2 - 4
    if box % 2:  # relion_project centres an odd image on L // 2 + 1, although it centres the map on L // 2
        images = images.roll((-1, -1), (1, 2))
    images, transfer = GroupOptics.of(particles, 0, band).correct(to_disc(images, band), particles, np.arange(COUNT))
    # relion_project magnifies the CTF but not the slice. The next test covers the slice.
    magnification = np.eye(2) if "magnif" in name else magnifications(particles)[0]
    correlation, amplitude = agreement(images, transfer * slices(volume, particles, magnification, band))
    assert correlation.min() >= 0.9999
    assert (amplitude - 1).abs().max() < 0.001


@pytest.mark.parametrize("name", RECONSTRUCTED)
def test_relion_reconstruct_recovers_the_map_from_our_images(name, relion, tmp_path):
    box, count, band, rows = 32, 300, 14, np.arange(300)
    volume, particles = write_input(tmp_path, count, box, RECONSTRUCTED[name], {})
    optics = GroupOptics.of(particles, 0, band)
    transfer = optics.ctf(particles, rows) * torch.exp(1j * optics.phase(particles.origin_angstrom))
    images = from_disc(transfer * slices(volume, particles, magnifications(particles)[0], band), band, box)
    mrcfile.write(tmp_path / "images.mrcs", images.numpy(), voxel_size=PIXEL_ANGSTROM, overwrite=True)
    run(relion, tmp_path, "relion_reconstruct --i particles.star --o theirs.mrc --ctf")
    k = torch.fft.fftfreq(box, 1 / box)
    within = k[:, None, None] ** 2 + k[:, None] ** 2 + k**2 < (band - 2) ** 2
    theirs = torch.tensor(mrcfile.read(tmp_path / "theirs.mrc"))
    correlation, amplitude = agreement(torch.fft.fftn(theirs)[within], torch.fft.fftn(volume)[within])
    assert correlation >= 0.998
    assert abs(amplitude - 1) < 0.01
