"""options.yaml: written by every job, and read by --config as editors save it."""

import codecs
import re
from pathlib import Path
from typing import Any

from relion_solvar.errors import SolvarError
from relion_solvar.io.atomic import write_text
from relion_solvar.options.flags import canonical, to_plain

FORMAT_VERSION = 1
MAX_BYTES = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_EXAMPLE = "Write one option on each line, as in 'rank: 4'."


def write_config(path: Path, job: str, options: Any) -> None:
    import yaml

    values = {"format_version": FORMAT_VERSION, "job": job, **to_plain(options)}
    write_text(path, yaml.safe_dump(values, sort_keys=False, allow_unicode=True, width=2**16))


def read_config(path: Path) -> dict[str, Any]:
    """Each option's text, or list of texts, by its canonical name. YAML's guesses (010 as 8) are not applied."""
    import yaml

    try:
        document = yaml.compose(_read_text(path), Loader=yaml.SafeLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else path
        problem = getattr(error, "problem", None) or getattr(error, "reason", "too deeply nested")
        raise SolvarError(f"{place}: not valid YAML ({problem}). {_EXAMPLE}") from None
    if document is None:
        raise SolvarError(f"{path} holds no options. {_EXAMPLE}")
    if not isinstance(document, yaml.MappingNode):
        raise SolvarError(f"{path} is not a list of named options. {_EXAMPLE}")

    def text(node: yaml.Node) -> str:
        if not isinstance(node, yaml.ScalarNode):
            raise SolvarError(f"{path}, line {node.start_mark.line + 1}: options are not nested. {_EXAMPLE}")
        if node.style is None and node.start_mark.line != node.end_mark.line:
            raise SolvarError(f"{path}, line {node.end_mark.line + 1}: this line has no name. {_EXAMPLE}")
        if node.style is None and node.value.startswith(("\u2018", "\u201c")):
            raise SolvarError(f"{path}, line {node.start_mark.line + 1}: curly quotes. Type straight ones.")
        return "" if node.tag.endswith(":null") else node.value

    values: dict[str, Any] = {}
    for key, value in document.value:
        name = canonical(text(key))
        if name in values:
            raise SolvarError(f"{path}, line {key.start_mark.line + 1}: {name} is set twice. Remove one of the lines.")
        values[name] = [text(item) for item in value.value] if isinstance(value, yaml.SequenceNode) else text(value)
    if (version := values.pop("format_version", str(FORMAT_VERSION))) != str(FORMAT_VERSION):
        raise SolvarError(
            f"{path} has format_version {version}, and this relion_solvar reads {FORMAT_VERSION}. "
            "Use the version that wrote it."
        )
    return values


def _read_text(path: Path) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise SolvarError(f"Cannot read the options file {path}: {error.strerror}. Check --config.") from None
    if len(data) > MAX_BYTES:
        raise SolvarError(f"{path} is too large to be an options file. Check --config.")
    unmarked = "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8"
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), unmarked)
    lines = re.split(r"\r\n|\r|\n", data.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a"))
    for number, line in enumerate(lines, 1):
        # The code page of a comment does not matter. That of a file name cannot be guessed.
        if "\ufffd" in re.split(r"(?:^|\s)#", line)[0]:
            raise SolvarError(f"{path}, line {number}: not UTF-8 text. Save the file as UTF-8.")
    return "\n".join(map(_plain_spaces, lines))


def _plain_spaces(line: str) -> str:
    """Tabs and no-break spaces around names and values become the spaces that YAML wants."""
    return re.sub(r"^\s+|(?<=[:,])\s+|\s+(?=[:#])", lambda blank: " " * len(blank[0]), line.rstrip())
