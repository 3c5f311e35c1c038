"""The resolution of two half-maps inside a domain's mask, corrected for that mask."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from relion_solvar.fourier.volumes import resolved_shell
from relion_solvar.maps.mask_correction import fsc_in_mask


@dataclass(frozen=True)
class Resolution:
    name: str
    fsc: np.ndarray  # (box // 2,)
    angstrom: float  # at FSC 0.143


def masked_resolution(name: str, first: Tensor, second: Tensor, mask: Tensor, width_angstrom: float) -> Resolution:
    """Of (box, box, box) half-maps on the CPU."""
    curve = fsc_in_mask(first, second, mask)[: len(mask) // 2]
    return Resolution(name, curve.numpy(), width_angstrom / max(resolved_shell(curve), 1))
