"""From a command line, as RELION's GUI builds it, to options."""

from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from relion_solvar.errors import SolvarError
from relion_solvar.options.config import read_config
from relion_solvar.options.flags import Flag, canonical, flags_of, to_path, unknown_option
from relion_solvar.options.jobs import FOLLOW_UPS, TOOLS, Command
from relion_solvar.options.main_job import CommonOptions

# The External tab has a box for each of these, whether or not the program has a use for it.
_GUI_INPUTS = ("in_movies", "in_mics", "in_coords", "in_3dref", "in_mask")


def split_flags(argv: Sequence[str]) -> dict[str, list[list[str]]]:
    """For each flag, the words after each of its occurrences. Words before the first flag are under ""."""
    words: list[str] = []
    flags = {"": [words]}
    for argument in argv:
        if argument.startswith("--"):
            name, equals, value = argument.partition("=")
            words = [value] if equals else []
            flags.setdefault(canonical(name), []).append(words)
        else:
            words.append(argument)
    return flags


def output_directory(argv: Sequence[str]) -> Path | None:
    """Where the markers go. Found without checking the other flags, because their errors need a marker too."""
    flags = split_flags(argv)
    found = {name: flags[name][-1][0].strip() for name in flags if flags[name][-1]}
    directory = found.get("o")
    if not directory and "config" in found:
        with suppress(SolvarError, ImportError):
            directory = read_config(to_path(found["config"])).get("o")
    directory = directory or found.get("pipeline_control")
    return to_path(directory) if directory and isinstance(directory, str) else None


def parse(command: Command, argv: Sequence[str]) -> tuple[CommonOptions, list[str]]:
    """The options, and notes for the log. Flags win over --config."""
    flags = flags_of(command.options_class)
    typed = split_flags(argv)
    if stray := [word for words in typed.pop("") for word in words]:
        raise _stray_word(stray[0])
    typed.pop("pipeline_control", None)
    given: dict[str, Any] = {}
    notes = []
    if "config" in typed:
        given = _from_config(command, _single("config", typed.pop("config")))
    for name, occurrences in typed.items():
        if name in flags:
            given[name] = _value(flags[name], occurrences)
        elif name in _GUI_INPUTS:
            notes.append(f"--{name} is ignored: {command.executable} has no use for it.")
        else:
            raise unknown_option(name, [*flags, "config"])
    options, resolved = command.options_class.resolve(given)
    return options, notes + resolved


def _value(flag: Flag, occurrences: list[list[str]]) -> Any:
    if not flag.several:
        word = _single(flag.name, [words or [flag.bare] if flag.bare else words for words in occurrences])
        return flag.read(word)
    if not all(occurrences):
        raise _no_value(flag.name)
    words = [word for words in occurrences for word in words]
    return flag.read(words[0] if len(words) == 1 else words)


def _single(name: str, occurrences: list[list[str]]) -> str:
    for words in occurrences:
        if not words:
            raise _no_value(name)
        if len(words) > 1:
            raise SolvarError(
                f"--{name} takes one value, but got {len(words)}: {' '.join(words)}. "
                "Put quotes around a value with spaces, and two dashes before each flag."
            )
    values = list(dict.fromkeys(words[0] for words in occurrences))
    if len(values) > 1:
        raise SolvarError(f"--{name} is given twice, as {values[0]} and as {values[1]}. Leave out one of them.")
    return values[0]


def _from_config(command: Command, name: str) -> dict[str, Any]:
    path = to_path(name)
    given = read_config(path)
    flags = flags_of(command.options_class)
    try:
        if (job := str(given.pop("job", "") or command.name).lower()) != command.name:
            raise SolvarError(f"These are options of the {job} job, not of the {command.name} job.")
        for key in given:
            if key not in flags:
                raise unknown_option(key, list(flags))
        return {key: flags[key].read(value) for key, value in given.items()}
    except SolvarError as error:
        raise SolvarError(f"{path}: {error}") from None


def _no_value(name: str) -> SolvarError:
    return SolvarError(f"--{name} needs a value. In RELION's GUI, fill in the value box beside its label.")


def _stray_word(word: str) -> SolvarError:
    nearest = get_close_matches(word.lower(), [*FOLLOW_UPS, *TOOLS], n=1)
    advice = f"Did you mean relion_solvar {nearest[0]}?" if nearest else "Flags start with two dashes: see --help."
    return SolvarError(f"{word!r} is neither a command nor a flag here. {advice}")
