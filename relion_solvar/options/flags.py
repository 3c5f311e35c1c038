"""How a dataclass field becomes a flag: its declaration, and its value to and from text.

A field's annotation says how it is read: `bool`, `int`, `float`, `str`, `Path`, a `Literal` of words, any of these
`| None`, or `tuple[X, ...]` for several values separated by spaces (numbers also by commas).
"""

import dataclasses
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from types import NoneType
from typing import Any, Literal, get_args, get_origin, get_type_hints

from relion_solvar.errors import SolvarError

REQUIRED: Any = dataclasses.MISSING

_TRUTH = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}
_PLACEHOLDERS = {bool: "yes|no", int: "N", float: "X", str: "TEXT", Path: "PATH"}
# What RELION's own programs and similar tools call our options, where the spelling does not give it away.
_OTHER_NAMES = {
    "in_parts": ("i", "input", "particles", "star"),
    "o": ("out", "output", "outdir"),
    "j": ("threads", "cpus", "cores"),
    "in_mask": ("mask", "solvent_mask"),
    "in_3dref": ("ref", "reference", "map"),
    "in_tomograms": ("tomograms", "t"),
    "in_trajectories": ("trajectories", "mot"),
    "states": ("k", "classes", "nr_classes", "clusters"),
    "rank": ("zdim", "components", "modes"),
    "sym": ("point_group",),
    "gpu": ("device", "cuda"),
}


def option(
    default: Any,
    help: str,
    *,
    low: float | None = None,
    high: float | None = None,
    unset: str = "none",
    bare: str | None = None,
    metavar: str | None = None,
) -> Any:
    """Declare a flag: `steps: int = option(10, "Number of maps", low=2, high=1000)`.

    `default` may be REQUIRED. `unset` is the word that stands for None, and `bare` the value of the flag given alone.
    """
    details = {"help": help, "low": low, "high": high, "unset": unset, "bare": bare, "metavar": metavar}
    return dataclasses.field(default=default, kw_only=True, metadata=details)


@dataclasses.dataclass(frozen=True)
class Flag:
    """All that the parser, the YAML file and the documentation know about one option."""

    name: str
    kind: type
    choices: tuple[str, ...]
    optional: bool
    several: bool
    default: Any
    help: str
    low: float | None
    high: float | None
    unset: str
    bare: str | None
    metavar: str | None

    def read(self, given: Any) -> Any:
        """The checked value of text from a user, or of a Python value."""
        if self.optional and (given is None or str(given).strip().lower() in ("", self.unset)):
            return None
        if self.bare and self.kind is str and given == "":  # RELION's own jobs write --gpu "" for any GPU
            return self.default
        if not self.several:
            return self._read_one(given)
        items = given if isinstance(given, list | tuple) else [given]
        if self.kind in (int, float):
            items = " ".join(map(str, items)).replace(",", " ").split()
        return tuple(self._read_one(item) for item in items)

    def plain(self, value: Any) -> Any:
        """The value as YAML and JSON can hold it. `read` undoes this."""
        if value is None:
            return self.unset
        if isinstance(value, tuple):
            return [self.plain(item) for item in value]
        return str(value) if isinstance(value, Path) else value

    def show(self, value: Any) -> str:
        """The value as it is typed."""
        if isinstance(value, tuple):
            return " ".join(map(self.show, value)) or "none"
        if isinstance(value, bool):
            return "yes" if value else "no"
        return str(self.plain(value))

    @property
    def placeholder(self) -> str:
        word = self.metavar or "|".join(self.choices) or _PLACEHOLDERS[self.kind]
        if self.optional and self.unset != "none":
            word = f"{word}|{self.unset}"
        return f"{word} ..." if self.several else word

    @property
    def limits(self) -> str:
        if self.low is not None and self.high is not None:
            return f"from {self.low:.12g} to {self.high:.12g}"
        if self.low is not None:
            return f"at least {self.low:.12g}"
        return "" if self.high is None else f"at most {self.high:.12g}"

    def _read_one(self, given: Any) -> Any:
        text = "" if given is None else str(given).strip()
        if not text or "\0" in text or isinstance(given, list | tuple | dict):
            raise self._refusal(text)
        if self.kind is Path:
            return given if isinstance(given, Path) else to_path(text)
        if self.kind is bool or self.choices:
            words: Mapping[str, Any] = {word.lower(): word for word in self.choices} or _TRUTH
            if text.lower() not in words:
                raise self._refusal(text)
            return words[text.lower()]
        return text if self.kind is str else self._read_number(text)

    def _read_number(self, text: str) -> float:
        try:
            number = int(re.sub(r"\.0*$", "", text)) if self.kind is int else float(text)
        except ValueError:
            raise self._refusal(text) from None
        low = -math.inf if self.low is None else self.low
        high = math.inf if self.high is None else self.high
        if not low <= number <= high or abs(number) == math.inf:
            raise self._refusal(text)
        return number

    def _refusal(self, text: str) -> SolvarError:
        kinds = {bool: "yes or no", int: "a whole number", float: "a number", str: "a value", Path: "a path"}
        wanted = f"one of {', '.join(self.choices)}" if self.choices else f"{kinds[self.kind]} {self.limits}".strip()
        if self.optional and self.unset != "none":
            wanted += f", or {self.unset}"
        found = f"not {text[:80]!r}" if text else "but it has no value"
        return SolvarError(f"--{self.name} takes {wanted}, {found}.")


def flags_of(options_class: type) -> dict[str, Flag]:
    """The flags of an options dataclass by name, in the order of declaration."""
    hints = get_type_hints(options_class)
    return {field.name: _flag(field, hints[field.name]) for field in dataclasses.fields(options_class)}


def _flag(field: dataclasses.Field, hint: Any) -> Flag:
    optional = NoneType in get_args(hint)
    if optional:
        (hint,) = (member for member in get_args(hint) if member is not NoneType)
    several = get_origin(hint) is tuple
    if several:
        hint = get_args(hint)[0]
    choices = get_args(hint) if get_origin(hint) is Literal else ()
    details = dict(field.metadata, bare="yes") if hint is bool else field.metadata
    return Flag(field.name, str if choices else hint, choices, optional, several, field.default, **details)


def to_plain(options: Any) -> dict[str, Any]:
    """Every option by name, as YAML and JSON can hold it."""
    return {name: flag.plain(getattr(options, name)) for name, flag in flags_of(type(options)).items()}


def to_path(text: str) -> Path:
    """A name that the locale cannot spell, as from an options file under a queue's bare locale, is taken as UTF-8."""
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        text = os.fsdecode(text.encode("utf-8", "surrogateescape"))
    return Path(os.path.expanduser(text))


def canonical(name: str) -> str:
    """A flag's name without its dashes, whatever its letter case and separators."""
    return name.strip().lstrip("-").lower().replace("-", "_")


def unknown_option(name: str, known: list[str]) -> SolvarError:
    """The error for a misspelt name, with the right one: a synonym, a typo, a longer or shorter form."""
    from difflib import get_close_matches

    synonyms = [ours for ours in known if name in _OTHER_NAMES.get(ours, ())]
    related = [ours for ours in known if min(len(name), len(ours)) >= 3 and (ours in name or name in ours)]
    nearest = (
        synonyms
        or get_close_matches(name, known, n=1, cutoff=0.8)
        or get_close_matches(name, related, n=1, cutoff=0)
        or get_close_matches(name, known, n=1, cutoff=0.6)
    )
    advice = f"Did you mean --{nearest[0]}?" if nearest else "--help lists the options."
    return SolvarError(f"There is no option --{name[:80]}. {advice}")
