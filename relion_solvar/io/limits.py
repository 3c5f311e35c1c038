"""The largest input that is accepted. Each limit lies well above real use."""

from pathlib import Path

from relion_solvar.errors import SolvarError

GIB = 2**30
MAX_BOX = 2048
MAX_ROWS = 20_000_000
MAX_COLUMNS = 1024
MAX_TABLES = 10_000
MAX_LINE_BYTES = 1 << 16
MAX_STAR_BYTES = 32 << 30
MAX_OPTICS_GROUPS = 100_000
MAX_ZERNIKE_TERMS = 128

ROW_BYTES = 900  # the table's text, and the description of each particle
_PROGRAM_BYTES = 0.75 * GIB  # libraries, compiled kernels and batches in flight
# cuFFT reports an internal error when it has no room for a plan.
_FAILED_ALLOCATIONS = ("_ALLOC_FAILED", "CUFFT_INTERNAL_ERROR", "CUDA error: out of memory")


def too_many_rows(path: Path) -> SolvarError:
    return SolvarError(f"{path}: past the limit of {MAX_ROWS:,} rows. Split it with relion_star_handler --split.")


def is_out_of_gpu_memory(error: BaseException) -> bool:
    """torch has a class for its own allocations. When those of CUDA's libraries fail, only the text says so."""
    is_of_a_library = isinstance(error, RuntimeError) and any(text in str(error) for text in _FAILED_ALLOCATIONS)
    return is_of_a_library or type(error).__name__ == "OutOfMemoryError"


def fixed_bytes(rows: int) -> float:
    """The memory that any job takes before it holds an image or a map."""
    return _PROGRAM_BYTES + ROW_BYTES * rows
