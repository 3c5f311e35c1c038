"""The command line of the commands that are not External jobs."""

import argparse
from typing import NoReturn

from relion_solvar.errors import SolvarError
from relion_solvar.options.jobs import TOOLS


class ToolParser(argparse.ArgumentParser):
    """Fails with our own error, because argparse's exit code means an abort to RELION."""

    def __init__(self, tool: str, epilog: str | None = None) -> None:
        super().__init__(
            prog=f"relion_solvar {tool}",
            description=f"{TOOLS[tool]}.",
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )

    def error(self, message: str) -> NoReturn:
        raise SolvarError(f"{message}. See {self.prog} --help.")
