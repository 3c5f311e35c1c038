"""The options as text: --help, and docs/options.md (`python -m relion_solvar.options.manual > docs/options.md`)."""

import textwrap

from relion_solvar.options.config import FORMAT_VERSION
from relion_solvar.options.flags import REQUIRED, Flag, flags_of
from relion_solvar.options.jobs import FOLLOW_UPS, JOBS, MAIN, TOOLS, Command
from relion_solvar.options.main_job import CommonOptions

_CONFIG_HELP = "YAML file with the same names, such as a job's options.yaml. Flags override it"

_INTRODUCTION = f"""\
<!-- Generated: python -m relion_solvar.options.manual > docs/options.md -->
# Options

In RELION's External job, type a flag's name as a *Param label* and its value beside it.

- A yes/no flag takes `yes`, `no`, `true`, `false`, `1` or `0` in any letter case. Alone, it means yes.
- Letter case does not matter in a flag's name, and `-` may stand for `_`.
- `--in_movies`, `--in_mics` and `--in_coords` are ignored with a warning, as are `--in_mask` and `--in_3dref` in a job
  that has no use for them. `--pipeline_control` is accepted; the exit markers always go to `--o`.
- `--objective ls` and `--projector nearest` cannot refine poses. They turn `--refine_poses` off, and the log says so.
  Together with an explicit `--refine_poses yes` they are refused.

## Options from a file

`--config FILE` reads YAML with the flags' names. Flags on the command line win. Paths are relative to the project
directory, as on the command line. The file may be UTF-8 or UTF-16.

```yaml
rank: 4
refine_poses: no
in_mask: MaskCreate/job011/mask.mrc
```

A job that succeeds writes all its options to `options.yaml`, with `format_version: {FORMAT_VERSION}` and the name of
the job. This repeats it in a new directory:

    relion_solvar --config External/job012/options.yaml --o External/job013/
"""


def help_text(command: Command) -> str:
    lines = [f"usage: {command.executable} --o DIRECTORY --in_parts PARTICLES.star [options]", ""]
    lines += [*textwrap.wrap(f"{command.summary}.", 100), "", "options:"]
    for flag in _in_reading_order(command):
        default = "required" if flag.default is REQUIRED else f"default: {flag.show(flag.default)}"
        lines += _entry(f"--{flag.name} {flag.placeholder}", f"{_meaning(flag)} ({default})")
    lines += _entry("--config PATH", _CONFIG_HELP)
    lines += _entry("--version", "Print the version")
    if command is MAIN:
        lines += ["", "commands, each with its own --help:"]
        for name, summary in {**{name: job.summary for name, job in FOLLOW_UPS.items()}, **TOOLS}.items():
            lines += _entry(name, summary)
    return "\n".join(lines)


def markdown() -> str:
    common = flags_of(CommonOptions)
    sections = [_INTRODUCTION, "## Every job\n", _table(list(common.values()))]
    for command in JOBS.values():
        own = [flag for flag in flags_of(command.options_class).values() if flag != common.get(flag.name)]
        sections += [f"## `{command.executable}`\n", f"{command.summary}.\n", _table(own)]
    return "\n".join(sections)


def _in_reading_order(command: Command) -> list[Flag]:
    """What is required, then the job's own options, then those about the machine."""
    common = flags_of(CommonOptions)
    flags = flags_of(command.options_class).values()
    return sorted(flags, key=lambda flag: (flag.default is not REQUIRED, flag.name in common))


def _meaning(flag: Flag) -> str:
    return f"{flag.help}. {flag.limits.capitalize()}" if flag.limits else flag.help


def _entry(term: str, text: str) -> list[str]:
    indent = 32
    lines = textwrap.wrap(text, 100, initial_indent=" " * indent, subsequent_indent=" " * indent)
    if len(term) + 4 > indent:
        return [f"  {term}", *lines]
    return [f"  {term}".ljust(indent) + lines[0].lstrip(), *lines[1:]]


def _table(flags: list[Flag]) -> str:
    rows = ["| Flag | Default | Meaning |", "|---|---|---|"]
    for flag in flags:
        default = "required" if flag.default is REQUIRED else f"`{flag.show(flag.default)}`"
        cells = (f"`--{flag.name} {flag.placeholder}`", default, _meaning(flag))
        rows.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
    return "\n".join(rows) + "\n"


if __name__ == "__main__":
    print(markdown(), end="")
