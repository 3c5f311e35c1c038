"""Fourier tools for cubic volumes (..., b, b, b), indexed [z, y, x] and centred on b // 2.

Spectra are (..., b, b, b // 2 + 1) in FFT order, normalised as means (see kernels/gridding.py).
"""

import math

import scipy.fft
import torch
from torch import Tensor

FSC_THRESHOLD = 0.143  # between half-maps, at which resolutions are stated

_AXES = (-3, -2, -1)
_SCIPY_BOX = 48  # from which scipy's inverse transform along z and y is faster than torch's
_CLEAR_FSC = 0.5  # over three shells, which noise does not reach
_FEW_VOXELS_SHELL = 5  # but for those up to this one, where an FSC is mostly chance


def spectrum(volumes: Tensor) -> Tensor:
    if volumes.numel() == 0:
        return volumes[..., : volumes.shape[-1] // 2 + 1].to(torch.complex64)
    return torch.fft.rfftn(volumes, dim=_AXES, norm="forward")


def from_spectrum(spectra: Tensor) -> Tensor:
    box = spectra.shape[-2]
    if spectra.numel() == 0:
        return spectra.real.new_zeros((*spectra.shape[:-1], box))
    if spectra.is_cpu and box >= _SCIPY_BOX and not spectra.requires_grad:
        values = spectra.resolve_conj().numpy()
        lines = scipy.fft.ifft2(values, axes=_AXES[:2], norm="forward", workers=torch.get_num_threads())
        return torch.fft.irfft(torch.from_numpy(lines), box, norm="forward")
    return torch.fft.irfftn(spectra, s=(box, box, box), dim=_AXES, norm="forward")


def frequencies(box: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """kx, ky and kz in shells, which broadcast to a spectrum."""
    k = ((torch.arange(box, device=device) + box // 2) % box - box // 2).float()
    return torch.arange(box // 2 + 1, device=device).float()[None, None], k[None, :, None], k[:, None, None]


def coordinates(box: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """x, y and z in box widths from the centre, which broadcast to a volume."""
    x = (torch.arange(box, device=device) - box // 2) / box
    return x[None, None], x[None, :, None], x[:, None, None]


def radius(box: int, device: torch.device) -> Tensor:
    """(b, b, b // 2 + 1) distance from the origin in shells."""
    kx, ky, kz = frequencies(box, device)
    return (kx**2 + ky**2 + kz**2).sqrt_()


def shell_index(box: int, device: torch.device) -> Tensor:
    """Each voxel's shell. The corners join shell b // 2."""
    return _unfolded(_octant_shells(box, device), box)


def _octant_shells(box: int, device: torch.device) -> Tensor:
    """(b // 2 + 1,) * 3 the shells where no frequency is negative. The rest of a spectrum mirrors them."""
    squares = torch.arange(box // 2 + 1, device=device).float() ** 2
    return (squares[:, None, None] + (squares[:, None] + squares)).sqrt_().round_().clamp_(max=box // 2).long()


def _mirror(box: int, device: torch.device) -> Tensor:
    """(b,) where each index along y or z lies in the octant."""
    return frequencies(box, device)[1].flatten().abs().long()


def _unfolded(octant: Tensor, box: int) -> Tensor:
    mirror = _mirror(box, octant.device)
    return octant.index_select(-2, mirror).index_select(-3, mirror)


def multiplicity(box: int, device: torch.device) -> Tensor:
    """How many voxels of the whole spectrum each stored one stands for."""
    kx = frequencies(box, device)[0]
    return torch.where((kx == 0) | (2 * kx == box), 1.0, 2.0)


def shell_sums(values: Tensor) -> Tensor:
    """(..., b // 2 + 1) sums of a real function over the shells of the whole spectrum."""
    box, device = values.shape[-2], values.device
    for axis in (-3, -2):
        ahead, behind = values.tensor_split([box // 2 + 1], axis)
        values = ahead.clone()
        values.narrow(axis, 1, behind.shape[axis]).add_(behind.flip(axis))
    sums = values.new_zeros((*values.shape[:-3], box // 2 + 1))
    return sums.index_add_(-1, _octant_shells(box, device).flatten(), (values * multiplicity(box, device)).flatten(-3))


def shell_means(values: Tensor) -> Tensor:
    return shell_sums(values) / shell_sums(values.new_ones(1).expand(values.shape[-3:]))


def from_shells(curves: Tensor, box: int) -> Tensor:
    """(..., shells) values, spread over a spectrum. The last one serves all further shells."""
    index = _octant_shells(box, curves.device).clamp_(max=curves.shape[-1] - 1)
    return _unfolded(curves.index_select(-1, index.flatten()).unflatten(-1, index.shape), box)


def product(first: Tensor, second: Tensor) -> Tensor:
    """The real part of first * conj(second)."""
    return (first.real * second.real).addcmul_(first.imag, second.imag)


def fsc(first: Tensor, second: Tensor) -> Tensor:
    """(..., b // 2 + 1) shell correlation of two volumes. 0 where either has no power."""
    return spectral_fsc(spectrum(first), spectrum(second))


def spectral_fsc(a: Tensor, b: Tensor) -> Tensor:
    """`fsc`, from the volumes' spectra."""
    scale = shell_sums(product(a, a)).sqrt() * shell_sums(product(b, b)).sqrt()
    return shell_sums(product(a, b)) / scale.clamp(min=1e-30)


def resolved_shell(curve: Tensor, threshold: float = FSC_THRESHOLD) -> int:
    """The last shell before an FSC curve first stays under `threshold` for two shells. 0 if it is never above."""
    above = [value >= threshold for value in curve.tolist()] + [False, False]
    first = next((s for s in range(1, _FEW_VOXELS_SHELL + 1) if s < len(above) and above[s]), None)
    return 0 if first is None else next(s for s in range(first, len(above)) if not (above[s + 1] or above[s + 2]))


def resolved_detail(curve: Tensor) -> int:
    """`resolved_shell` for a volume that may hold nothing coarse: counted from where the curve is clearly highest."""
    values = curve.tolist()
    sums = [sum(values[shell : shell + 3]) for shell in range(len(values))]
    start = max(range(len(sums)), key=lambda shell: sums[shell] * (shell > _FEW_VOXELS_SHELL), default=0)
    if start <= _FEW_VOXELS_SHELL or sums[start] < 3 * _CLEAR_FSC:
        return resolved_shell(curve)
    return start - 1 + resolved_shell(curve[start - 1 :])


def crop_spectrum(spectra: Tensor, box: int) -> Tensor:
    """The frequencies that `box` shares with the spectra's own box, and zeros elsewhere."""
    if box == spectra.shape[-2]:
        return spectra
    keep = (min(box, spectra.shape[-2]) - 1) // 2
    out = spectra.new_zeros((*spectra.shape[:-3], box, box, box // 2 + 1))
    ends = (slice(0, keep + 1), slice(-keep, None))
    for z in ends:
        for y in ends:
            out[..., z, y, : keep + 1].copy_(spectra[..., z, y, : keep + 1])
    return out


def blur(volumes: Tensor, sigma_box_widths: float) -> Tensor:
    x, y, z = (
        torch.exp(-2 * (math.pi * sigma_box_widths * k) ** 2) for k in frequencies(volumes.shape[-1], volumes.device)
    )
    return from_spectrum(spectrum(volumes).mul_(x * y * z))


def rigid_modes(volume: Tensor) -> Tensor:
    """(6, b, b, b) volumes that act on slices as the pose does.

    The first three slice as a move by one box width along x, y and z does to the shift (see
    kernels/interface.py); the last three as a turn of one radian about these axes.
    """
    box, device = volume.shape[-1], volume.device
    transform = spectrum(volume) * (radius(box, device) < box / 2)
    gx, gy, gz = (from_spectrum(transform * (2j * math.pi * k)) for k in frequencies(box, device))
    x, y, z = coordinates(box, device)
    return torch.stack([gx, gy, gz, y * gz - z * gy, z * gx - x * gz, x * gy - y * gx])


def mixed(volumes: Tensor, matrix: Tensor) -> Tensor:
    """(d, ...) sums of (c, ...) volumes, weighted by the columns of a (c, d) matrix."""
    return (matrix.T.to(volumes.dtype) @ volumes.flatten(1)).unflatten(1, volumes.shape[1:])


def inner_products(volumes: Tensor, weight: Tensor) -> Tensor:
    """(c, c) products of the volumes' spectra, summed over the whole spectrum with a real `weight` per voxel."""
    root = (weight * multiplicity(volumes.shape[-1], volumes.device)).sqrt()
    flat = torch.view_as_real(spectrum(volumes).mul_(root)).flatten(1)
    return flat @ flat.T
