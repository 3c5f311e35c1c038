"""What a job will need of memory and disk, as every job prints it before it works."""

from pathlib import Path

from relion_solvar.io.limits import GIB, fixed_bytes
from relion_solvar.runner.context import Job


def announce_needs(
    job: Job,
    images: int,
    host_bytes: float,
    result_bytes: float,
    gpu_bytes: float = 0,
    cache: tuple[float, Path] = (0, Path()),
) -> None:
    """`host_bytes` come on top of the program and a table of so many `images`. `cache` is its bytes and folder."""
    host = fixed_bytes(images) + host_bytes
    on_gpu = f", and {gpu_bytes / GIB:.1f} GiB on the GPU" if gpu_bytes else ""
    on_disk = f", and a particle cache of {_on_disk(cache[0])} in {cache[1]}" if cache[0] else ""
    job.say(
        f"   Memory: about {host / GIB:.1f} of {job.memory_bytes / GIB:.1f} GiB in each process{on_gpu}\n"
        f"   Disk: about {_on_disk(result_bytes)} of results{on_disk}"
    )


def _on_disk(size_bytes: float) -> str:
    return f"{size_bytes / GIB:.1f} GiB" if size_bytes >= GIB else f"{max(size_bytes / 2**20, 1):.0f} MiB"
