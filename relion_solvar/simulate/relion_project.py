"""Images rendered by RELION, which share no code with the job."""

import subprocess
import tempfile
from pathlib import Path

import mrcfile
import numpy as np
import torch
from torch import Tensor

from relion_solvar.errors import SolvarError
from relion_solvar.io.maps import write_map
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.simulate.tables import write_particles


def relion_signal(particles: ParticleSet, volume: np.ndarray, rows: np.ndarray, directory: Path) -> Tensor:
    """As `Microscope.signal`, for one optics group without aberrations. Scratch files go into `directory`."""
    (group,) = particles.groups
    command = f"relion_project --i map.mrc --ang rows.star --o images --ctf --angpix {group.pixel_size_angstrom}"
    with tempfile.TemporaryDirectory(dir=directory) as name:
        scratch = Path(name)
        write_map(scratch / "map.mrc", volume, group.pixel_size_angstrom)
        write_particles(scratch / "rows.star", particles.select(rows))
        try:
            subprocess.run(command.split(), cwd=scratch, capture_output=True, text=True, errors="replace", check=True)
        except OSError as error:
            raise SolvarError(
                f"relion_project cannot be started ({error.strerror}). Put RELION on PATH, or leave out --renderer."
            ) from None
        except subprocess.CalledProcessError as error:
            raise SolvarError(f"relion_project failed: {error.stderr[:600].strip()}\nLeave out --renderer.") from None
        with mrcfile.open(scratch / "images.mrcs", permissive=True) as stack:
            return torch.tensor(stack.data.reshape(len(rows), group.box, group.box))
