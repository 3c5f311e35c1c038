"""Could the microscope or the processing, and not the molecule, have made the difference between two maps?

A wrong pixel size swells a map about its centre. Another envelope or detector, a wrong defocus, and aberrations that
were left in, all filter it alike in every direction, once the views are averaged. A change of the molecule is local.
"""

import numpy as np
import torch

from relion_solvar.fourier.volumes import from_shells, from_spectrum, spectrum
from relion_solvar.parts.volumes import Volumes

BANDS = 8  # of frequency, in each of which the filter and the swelling have a size of their own


def imaging_share(volumes: Volumes, changes: np.ndarray) -> float:
    """The share of the maps' changes that a swelling and a filter explain. `changes` (C, r) are in the latents."""
    mean, box = torch.from_numpy(volumes.mean), len(volumes.mean)
    places = torch.meshgrid(*[torch.arange(box) - box // 2] * 3, indexing="ij")
    swelling = sum(place * slope for place, slope in zip(places, torch.gradient(mean), strict=True))
    # Bands overlap, and widen with frequency.
    position = torch.linspace(0, 1, box // 2).sqrt() * (BANDS - 1)
    bands = (1 - (position - torch.arange(BANDS)[:, None]).abs()).clamp(min=0)
    spectra = spectrum(torch.stack([mean, torch.as_tensor(swelling)]))
    terms = torch.cat([from_spectrum(spectra * from_shells(band, box)) for band in bands]).numpy()[:, volumes.molecule]
    maps = changes @ volumes.components[:, volumes.molecule]
    explained = np.linalg.lstsq(terms.T, maps.T)[0].T @ terms
    return float(np.square(explained).sum() / max(np.square(maps).sum(), 1e-30))
