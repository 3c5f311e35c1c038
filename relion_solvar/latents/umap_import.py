"""Import umap-learn without paying for the code that we never call.

umap and pynndescent compile dozens of numba functions as they are imported: over a minute the first time, and seconds
in every later process. Here each is compiled only when first called, for one thread, and always cached. The layout of
a few thousand points gains nothing from threads, and serial code compiles several times as fast.
"""

import importlib
from collections.abc import Callable
from contextlib import suppress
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
            dispatcher = njit(**options | {"parallel": False, "cache": False})(function)
            if hasattr(dispatcher, "compile"):
                _cache_when_called(dispatcher, None if isinstance(first, list) else first)
            return dispatcher

        return decorate

    return decorator


def _cache_when_called(dispatcher: Any, declared: Any) -> None:
    """Only a call looks for the function's cache. It compiles the `declared` signature, if any, as the import would."""
    compile_signature = dispatcher.compile

    def compile_cached(argument_types: Any) -> Any:
        with suppress(RuntimeError):  # no cache directory is writable
            dispatcher.enable_caching()
        entry_point = compile_signature(argument_types if declared is None else declared)
        if declared is not None:
            dispatcher.disable_compile()
        return entry_point

    dispatcher.compile = compile_cached
