"""Compiles what TritonKernel would launch, for a GPU that need not be there, and reads the assembler's report.

Run as a program, it prints one line for each width of tile and operation: use it to choose `cuda.TILES`.
"""

import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import torch
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia.compiler import get_ptxas

from relion_solvar.kernels import cuda, triton_loops
from relion_solvar.kernels.trial import Variant, disagreement


class Compiler:
    """Stands in for the Triton function: arguments go through Triton's own specialisation, but nothing runs."""

    def __init__(self, architecture):
        self.function, self.compiled = triton_loops.sweep, []
        self.driver = SimpleNamespace(
            get_current_device=lambda: f"sm_{architecture}",
            get_current_stream=lambda _: 0,
            get_current_target=lambda: GPUTarget("cuda", architecture, 32),
        )

    def __getitem__(self, programs):
        def launch(*arguments, **named):
            with mock.patch("triton.runtime.jit.driver", SimpleNamespace(active=self.driver)):
                self.compiled.append(self.function.run(*arguments, grid=programs, warmup=True, **named))

        return launch


def compile_variant(variant, architecture, nearest=False):
    compiler = Compiler(architecture)
    with mock.patch.object(triton_loops, "sweep", compiler):
        disagreement(cuda.TritonKernel(nearest), variant, torch.device("cpu"))
    return compiler.compiled[0]


@dataclass
class Usage:
    registers: int
    spilled_bytes: int
    shared_bytes: int


def usage(compiled):
    ptx = compiled.asm["ptx"]
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "sweep.ptx").write_text(ptx)
        command = [
            get_ptxas(compiled.metadata.target.arch).path,
            "-v",
            "--gpu-name",
            re.search(r"\.target (\w+)", ptx)[1],
            "sweep.ptx",
        ]
        report = subprocess.run(command, cwd=directory, capture_output=True, text=True, check=True).stderr
    registers, spilled = (int(re.search(rf"(\d+) {word}", report)[1]) for word in ("registers", "bytes spill stores"))
    return Usage(registers, spilled, compiled.metadata.shared)


if __name__ == "__main__":
    for architecture in (80, 90):
        for width in cuda.TILES:
            for tangent in (False, True):
                for operation, out_channels in (
                    ("gram", 0),
                    ("combine", 0),
                    ("back_project", 16),
                    ("back_project", 32),
                ):
                    variant = Variant(operation, width - 7, tangent, out_channels)
                    print(f"sm_{architecture}, {variant}: {usage(compile_variant(variant, architecture))}", flush=True)
