"""Import umap-learn without paying for the code that we never call.

umap and pynndescent compile dozens of numba functions as they are imported: over a minute the first time, and seconds
in every later process. Here each is compiled only when first called, for one thread, and always cached. The layout of
a few thousand points gains nothing from threads, and serial code compiles several times as fast.
"""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any


def import_umap() -> ModuleType:
    """The `umap` module. If the program has imported it already, it is returned as it is."""
    import numba

    njit = numba.njit
    numba.njit = _on_demand(njit)
    try:
        return importlib.import_module("umap")
    finally:
        numba.njit = njit


def _on_demand(njit: Callable[..., Any]) -> Callable[..., Any]:
    """A stand-in for `numba.njit` that changes the functions of umap and pynndescent only."""

    def decorator(first: Any = None, **options: Any) -> Any:
        if callable(first) and hasattr(first, "__code__"):
            return decorator(**options)(first)

        def decorate(function: Any) -> Any:
            if function.__module__.partition(".")[0] not in ("umap", "pynndescent"):
                return njit(first, **options)(function)
            # The name keys numba's cache, which must not hand our serial code to another user of umap.
            function.__qualname__ += "_serial"
            try:
                dispatcher = njit(**options | {"parallel": False, "cache": True})(function)
            except RuntimeError:  # no cache directory is writable
                dispatcher = njit(**options | {"parallel": False, "cache": False})(function)
            if first is not None and not isinstance(first, list) and hasattr(dispatcher, "compile"):
                _keep_signature(dispatcher, first)
            return dispatcher

        return decorate

    return decorator


def _keep_signature(dispatcher: Any, signature: Any) -> None:
    """Make the first call compile the declared signature, as the import would have."""
    compile_signature = dispatcher.compile

    def compile_declared(_argument_types: Any) -> Any:
        entry_point = compile_signature(signature)
        dispatcher.disable_compile()
        return entry_point

    dispatcher.compile = compile_declared
