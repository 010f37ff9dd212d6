"""Compile inner loops with Numba, and keep the result on disk.

Numba refreshes a cached function when its own file changes, but not when a function that it calls
does. So the cache is named after the contents of every file that holds compiled code.
"""

import hashlib
import logging
import os
import pickle
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., object])
_MODEL = Path(__file__).parent


@cache
def _cache_folder(package: Path) -> str:
    sources = (path.read_bytes() for folder in (_MODEL, package) for path in sorted(folder.glob("*.py")))
    digest = hashlib.sha256(b"".join(source for source in sources if b"@compiled" in source)).hexdigest()
    beside = package / "__pycache__"
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "temloop")
    root = numba.config.CACHE_DIR or (beside if os.access(package, os.W_OK) else home)
    return str(Path(root, digest[:16]))


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once why the first use is slow."""

    said = False

    def on_start(self, happening: Any) -> None:
        if not self.said and happening.data["dispatcher"].py_func.__module__.startswith("temloop."):
            self.said = True
            logging.getLogger("temloop").warning(
                "compiling for this machine, once: this can take half a minute"
            )

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Notice())


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Numba loads its whole compiler before it looks in the cache, which doubles a small decode's time."""

    def load_overload(self, signature: object, context: object) -> object:
        rtsys.initialize(context)
        try:
            return self._load_overload(signature, context)
        except (OSError, EOFError, pickle.UnpicklingError):
            return None


def compiled(function: Function) -> Function:
    dispatcher = numba.njit(error_model="numpy", no_cfunc_wrapper=True)(function)
    chosen = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = _cache_folder(Path(function.__code__.co_filename).parent)
    try:
        dispatcher._cache = _QuickCache(function)
    finally:
        numba.config.CACHE_DIR = chosen
    return cast(Function, dispatcher)
