"""The paper's regulariser, from the Fourier shell correlation of the two halves' covariances.

A covariance is `sum(v v*)` over the spectra v of its components. Its entries between shells i and j are
penalised by `R[i, j] = (1 - FSC[i, j]) / FSC[i, j] * weight[i] * weight[j]`, where `weight` is the share
that one Fourier voxel has in an average view's whitened slice. Penalties are per view, on the scale of
the losses in objectives.py. There are s = b // 2 + 1 shells.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from relion_solvar.fourier.volumes import from_shells, multiplicity, product, shell_sums, spectrum

TERMS = 5  # of the low-rank form of R
FSC_RANGE = (0.01, 0.999)  # keeps R finite and positive

Penalty = Callable[[Tensor], Tensor]


def covariance_fsc(first: Tensor, second: Tensor) -> Tensor:
    """(s, s) correlation of the covariances of two sets of (r, b, b, b) components. 0 where either has no power."""
    a, b = spectrum(first), spectrum(second)
    scale = (_shell_pair_products(a, a) * _shell_pair_products(b, b)).clamp(min=1e-200).sqrt()
    return (_shell_pair_products(a, b) / scale).float()


def _shell_pair_products(a: Tensor, b: Tensor) -> Tensor:
    """(s, s) float64 inner products of the two covariances' blocks, from the components' spectra."""
    products = torch.cat([shell_sums(product(one, b)) for one in a.unbind()]).double()
    return products.T @ products


def penalty_matrix(correlation: Tensor, weight: Tensor) -> Tensor:
    """(s, s) R, from the `covariance_fsc` and each shell's `weight` (s,)."""
    correlation = correlation.clamp(*FSC_RANGE)
    return (1 - correlation) / correlation * weight[:, None] * weight


def low_rank(matrix: Tensor, terms: int = TERMS) -> Tensor:
    """(terms, s) curves r, such that sum(r r') holds the leading positive eigenpairs of R as a matrix of voxels."""
    box = 2 * (len(matrix) - 1)
    root = shell_sums(matrix.new_ones((box, box, box // 2 + 1))).double().sqrt()
    values, vectors = torch.linalg.eigh(matrix.double() * root[:, None] * root)
    return (vectors[:, -terms:].T * values[-terms:, None].clamp(min=0).sqrt() / root).float()


def ls_penalty(components: Tensor, curves: Tensor) -> Tensor:
    """sum(R |covariance|^2) / 4 of (r, b, b, b) components, where R has these `low_rank` curves."""
    box, spectra = components.shape[-1], spectrum(components)
    weights = from_shells(curves, box) * multiplicity(box, components.device)
    flat = torch.view_as_real(spectra).flatten(1)
    products = [torch.view_as_real(spectra * weight).flatten(1) @ flat.T for weight in weights.unbind()]
    return torch.stack(products).square().sum() / 4


def ml_penalty(components: Tensor, curve: Tensor) -> Tensor:
    """sum(curve |v|^2) / 2 over the spectra v of (r, b, b, b) components. `curve` (s,) is the root of R's diagonal."""
    box, spectra = components.shape[-1], spectrum(components)
    return (product(spectra, spectra) * (from_shells(curve, box) * multiplicity(box, components.device))).sum() / 2


def penalty(objective: str, first: Tensor, second: Tensor, weight: Tensor, views: float) -> Penalty:
    """The objective's penalty per view, given each half's (r, b, b, b) components and the number of its views.

    R grows with the number of views as the summed loss does, but the root of its diagonal grows more slowly.
    """
    matrix = penalty_matrix(covariance_fsc(first, second), weight)
    if objective == "ls":
        return partial(ls_penalty, curves=low_rank(matrix))
    return partial(ml_penalty, curve=(matrix.diagonal() / views).sqrt())
