"""The relion_solvar command. Imports only the standard library until there is work to do."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from relion_solvar import __version__
from relion_solvar.options.jobs import FOLLOW_UPS, MAIN, TOOLS
from relion_solvar.options.manual import help_text
from relion_solvar.options.parser import split_flags
from relion_solvar.runner import failures
from relion_solvar.runner.protocol import Exit
from relion_solvar.runner.resources import cache_environment
from relion_solvar.runner.supervisor import run_command


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit code: 0 for success, 1 for failure and 2 for an abort."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    if arguments and arguments[0] in TOOLS:
        return _run_tool(arguments[0], arguments[1:])
    command = FOLLOW_UPS[arguments.pop(0)] if arguments and arguments[0] in FOLLOW_UPS else MAIN
    flags = split_flags(arguments)
    # RELION waits for a marker, so a command that it started is always treated as a job.
    if "pipeline_control" not in flags:
        if "version" in flags:
            print(f"relion_solvar {__version__}")
            return 0
        if not arguments or "help" in flags or "-h" in arguments:
            print(help_text(command))
            return 0 if arguments else Exit.FAILURE.value
    return run_command(command, arguments)


def _run_tool(name: str, arguments: list[str]) -> int:
    os.environ.update(cache_environment())
    try:
        return import_module(f"relion_solvar.commands.{name}").main(arguments)
    except (Exception, KeyboardInterrupt) as error:
        failures.report(error)
        return Exit.after(error).value
