"""Principal components of a molecule's variability, as a RELION External job.

The names in `__all__` are the public interface. Every module beneath may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from relion_solvar.errors import SolvarError

if TYPE_CHECKING:
    from relion_solvar.api import Result, fit, open_job

__all__ = ["Result", "SolvarError", "fit", "open_job"]
__version__ = "0.3.0"


def __getattr__(name: str) -> object:
    """The interface is loaded on first use, because the command must start without numerical libraries."""
    if name in __all__:
        return getattr(import_module("relion_solvar.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
