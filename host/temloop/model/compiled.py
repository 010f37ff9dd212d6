"""Compile inner loops with Numba, and keep the result on disk.

Numba refreshes a cached function when its own file changes, but not when a function or a constant that it
imports does. It names the cache after the function, so the name here carries a digest of all those files.
"""

import hashlib
import logging
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., object])
# Numba compiles a function again for each literal that it is called with. These aren't literals.
TRUE, FALSE, ZERO = cast(bool, np.True_), cast(bool, np.False_), cast(int, np.int64(0))

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from temloop\.([\w.]+) import", re.MULTILINE)


@cache
def _source(path: Path) -> tuple[bytes, list[Path]]:
    """A file's digest, and the package's files that it imports."""
    text = path.read_bytes()
    modules = (_PACKAGE.joinpath(*name.decode().split(".")) for name in _IMPORT.findall(text))
    imported = [each / "__init__.py" if each.is_dir() else each.with_suffix(".py") for each in modules]
    return hashlib.sha256(text).digest(), imported


@cache
def _digest(path: Path) -> str:
    paths = [path]
    for each in paths:
        paths += [imported for imported in dict.fromkeys(_source(each)[1]) if imported not in paths]
    return hashlib.sha256(b"".join(_source(each)[0] for each in paths)).hexdigest()[:12]


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once why the first use is slow."""

    said = False

    def on_start(self, happening: Any) -> None:
        if not self.said and happening.data["dispatcher"].py_func.__module__.startswith("temloop."):
            self.said = True
            logging.getLogger("temloop").warning(
                "compiling for this machine, once: this takes two or three minutes"
            )

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def _compile(function: Function, **options: object) -> Function:
    function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename))
    return cast(
        Function, numba.njit(cache=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    )


def compiled(function: Function) -> Function:
    return _compile(function)


def lean(function: Function) -> Function:
    """For a function that makes no array. It counts no references, a third of an inner loop's time."""
    return _compile(function, _nrt=False)


def inlined(function: Function) -> Function:
    """For a lean function so small that a call would cost more than its work."""
    return _compile(function, _nrt=False, forceinline=True, fastmath={"contract"})


def reordered(function: Function) -> Function:
    """For an inlined sum that may be added in any order, and so with the processor's vectors."""
    return _compile(function, _nrt=False, forceinline=True, fastmath={"reassoc", "contract"})
