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


def too_many_rows(path: Path) -> SolvarError:
    return SolvarError(f"{path}: past the limit of {MAX_ROWS:,} rows. Split it with relion_star_handler --split.")
