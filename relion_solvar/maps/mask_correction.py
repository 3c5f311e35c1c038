"""The FSC of two half-maps inside a mask, less the part that the mask itself causes.

A mask spreads strong coarse detail over the finer shells of both halves alike. RELION's post-processing measures that
part on maps whose finer shells have random phases, and takes it out. What such maps share is exactly the spread of
their coarse shells, so here those shells are left out before the mask is applied. That estimates the same curve without
the chance of one draw of phases, which in a small mask is as large as the threshold of 0.143.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from relion_solvar.fourier.volumes import from_spectrum, fsc, resolved_shell, shell_index, spectral_fsc, spectrum

# Unmasked FSC at which coarser shells are left out: RELION's level, and again where the unmasked maps' signal ends.
CORRECT_BELOW = (0.8, 0.143)


def corrected_fsc(
    first: Tensor, second: Tensor, masked_fsc: Callable[[Tensor, Tensor], Tensor], curve: Tensor
) -> Tensor:
    """(L // 2 + 1,) of (L, L, L) half-maps whose uncorrected `curve` is `masked_fsc(first, second)`."""
    spectra, shell = [spectrum(first), spectrum(second)], shell_index(len(first), first.device)
    unmasked = spectral_fsc(*spectra)
    for start in sorted({resolved_shell(unmasked, level) + 1 for level in CORRECT_BELOW}):
        if start < len(first) // 2:
            fine = (from_spectrum(each.masked_fill_(shell < start, 0)) for each in spectra)
            curve = torch.cat([curve[:start], masked_fsc(*fine)[start:]])
    return curve


def fsc_in_mask(first: Tensor, second: Tensor, mask: Tensor, curve: Tensor | None = None) -> Tensor:
    """`corrected_fsc` for a plain (L, L, L) `mask`. `curve` is the uncorrected one, if it is known already."""

    def masked_fsc(a: Tensor, b: Tensor) -> Tensor:
        return fsc(a * mask, b * mask)

    return corrected_fsc(first, second, masked_fsc, masked_fsc(first, second) if curve is None else curve)
