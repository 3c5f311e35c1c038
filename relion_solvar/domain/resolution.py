"""The resolution of two half-maps inside a domain's mask.

A small mask spreads strong coarse detail over the finer shells of both halves alike. As in RELION's post-processing,
that part of the FSC is measured on maps whose finer shells have random phases, and taken out.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.volumes import from_spectrum, fsc, resolved_shell, shell_index, spectrum

# Constants that shape the result
RANDOMISE_BELOW = 0.8  # unmasked FSC from which phases are randomised: RELION's default
UNCORRECTED_SHELLS = 2  # after that, in which the sudden change of phases disturbs the measurement


@dataclass(frozen=True)
class Resolution:
    name: str
    fsc: np.ndarray  # (box // 2,)
    angstrom: float  # at FSC 0.143


def masked_resolution(name: str, first: Tensor, second: Tensor, mask: Tensor, width_angstrom: float) -> Resolution:
    """Of (box, box, box) half-maps on the CPU."""
    box, generator = len(mask), torch.Generator().manual_seed(0)
    start = resolved_shell(fsc(first, second), RANDOMISE_BELOW) + 1
    fine = shell_index(box, mask.device) >= start

    def randomised(volume: Tensor) -> Tensor:
        transform, noise = spectrum(volume), spectrum(torch.randn(volume.shape, generator=generator))
        return from_spectrum(torch.where(fine, transform.abs() * noise.sgn(), transform))

    curve = fsc(first * mask, second * mask)[: box // 2]
    false = fsc(randomised(first) * mask, randomised(second) * mask)[: box // 2].clamp(0, 0.99)
    false[: start + UNCORRECTED_SHELLS] = 0
    curve = ((curve - false) / (1 - false)).clamp(min=-1)
    return Resolution(name, curve.numpy(), width_angstrom / max(resolved_shell(curve), 1))
