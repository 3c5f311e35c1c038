"""A kernel that is trusted only where it has agreed with the torch kernel on this machine."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from relion_solvar.kernels.gridding import Grid
from relion_solvar.kernels.interface import Batch, Kernel
from relion_solvar.kernels.reference import TorchKernel
from relion_solvar.kernels.trial import TOLERANCE, Variant, disagreement

_Result = TypeVar("_Result")
_START_UP_CHANNELS = 5


class CheckedKernel(Kernel):
    """Tries each variant of `fast` before its first use, and leaves those that fail to the torch kernel.

    Where `fast.back_project` raises, it must have left its output untouched.
    """

    def __init__(self, fast: Kernel, warn: Callable[[str], None]) -> None:
        super().__init__(fast.nearest)
        self.name = fast.name
        self._fast, self._reference, self._warn = fast, TorchKernel(fast.nearest), warn
        self._chosen: dict[Variant, Kernel] = {}

    def start_up_fault(self, device: torch.device) -> str | None:
        """Try every operation. Returns what went wrong first, to follow "The kernel ..." in a sentence."""
        channels = _START_UP_CHANNELS
        for tangent in (False,) if self.nearest else (False, True):
            for variant in (
                Variant("gram", channels, tangent),
                Variant("combine", channels, tangent),
                Variant("back_project", channels, tangent, channels),
            ):
                if fault := self._fault(variant, device):
                    return fault
                self._chosen[variant] = self._fast
        return None

    def gram(self, grid: Grid, batch: Batch, tangent: Tensor | None = None) -> Tensor:
        variant = Variant("gram", grid.channels, tangent is not None)
        return self._run(variant, batch, lambda kernel: kernel.gram(grid, batch, tangent))

    def combine(self, grid: Grid, batch: Batch, mix: Tensor, tangent: Tensor | None = None) -> Tensor:
        variant = Variant("combine", grid.channels, tangent is not None)
        return self._run(variant, batch, lambda kernel: kernel.combine(grid, batch, mix, tangent))

    def back_project(
        self, out: Grid, grid: Grid | None, batch: Batch, mix: Tensor, tangent: Tensor | None = None
    ) -> None:
        variant = Variant("back_project", 0 if grid is None else grid.channels, tangent is not None, out.channels)
        self._run(variant, batch, lambda kernel: kernel.back_project(out, grid, batch, mix, tangent))

    def _run(self, variant: Variant, batch: Batch, call: Callable[[Kernel], _Result]) -> _Result:
        if variant not in self._chosen:
            if fault := self._fault(variant, batch.rows.device):
                self._give_way(variant, fault)
            else:
                self._chosen[variant] = self._fast
        if self._chosen[variant] is self._fast:
            try:
                return call(self._fast)
            except torch.OutOfMemoryError:  # the caller's to handle, with a smaller batch
                raise
            except Exception as error:
                self._give_way(variant, _failure(variant, error))
        return call(self._reference)

    def _fault(self, variant: Variant, device: torch.device) -> str | None:
        try:
            difference = disagreement(self._fast, variant, device)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # compilers, linkers and drivers share no error class
            return _failure(variant, error)
        if difference <= TOLERANCE:
            return None
        return f"disagrees with the torch kernel in the {variant} (relative difference {difference:.1e})"

    def _give_way(self, variant: Variant, fault: str) -> None:
        self._chosen[variant] = self._reference
        self._warn(f"The {self.name} kernel {fault}. The slower torch kernel does this step instead.")


def describe(error: Exception) -> str:
    """An error in one line. Compilers quote the source first and give the cause last."""
    last_line = str(error).strip().rpartition("\n")[2].strip()
    return f"{type(error).__name__}: {last_line[:200]}"


def _failure(variant: Variant, error: Exception) -> str:
    return f"failed in the {variant} ({describe(error)})"
