"""Text as one value of a STAR file. The supervisor uses this too, so nothing numerical is imported."""

import re
from pathlib import Path

from relion_solvar.errors import SolvarError

_RESERVED = re.compile(r"[_;$]|data_|loop_|save_|stop_|global_|\Z", re.IGNORECASE)
_SPECIAL = re.compile(r"""[\x00- #"']""")
_UNWRITABLE = re.compile(r"[\0\r\n]")


def quoted(path: Path, text: str) -> str:
    """With the quotes that it needs, if any. `path` is the file that the error names."""
    if not _RESERVED.match(text) and not _SPECIAL.search(text):
        return text
    if not _UNWRITABLE.search(text):
        for mark in sorted("\"'", key=text.count):
            if not re.search(mark + r"[\x00- ]", text):
                return mark + text + mark
    raise SolvarError(f"{path}: a STAR file cannot hold {text[:80]!r}. Use a name without line breaks or quotes.")
