"""CSV files that are safe to open in a spreadsheet."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

from relion_solvar.io.atomic import atomic_path
from relion_solvar.io.text_columns import batches, encode, format_column, join_rows

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    """Write UTF-8 with a header and no index, whole or not at all. Numbers have the same text as in STAR files.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    columns = [(str(label), values.to_numpy()) for label, values in table.items()]
    with atomic_path(path) as partial, open(partial, "wb") as file:
        file.write(encode(",".join(_quote(label) for label, _ in columns) + "\n"))
        for batch in batches(len(table) if columns else 0):
            file.write(
                join_rows([format_column(path, label, values[batch], _quote) for label, values in columns], b",")
            )


def _quote(text: str) -> str:
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if not text or _NEEDS_QUOTES.search(text) else text
