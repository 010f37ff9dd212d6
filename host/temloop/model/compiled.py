"""Compile arithmetic with Numba, and keep the result on disk.

Numba links each function into every caller, and optimises it again there. So only short functions over arrays
are compiled, their calls are shallow, and those that Python never calls get no wrapper for it.

Numba refreshes a cached function when its own file changes, but not when a function or a constant that it
imports does. It names the cache after the function, so the name here carries a digest of those too.
"""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.types.misc import unliteral
from numba.extending import register_jitable

from temloop.model.interrupts import HeldInterrupt

Function = TypeVar("Function", bound=Callable[..., object])

_digests: dict[str, str] = {}


def _frozen_in(value: object) -> object:
    """What compiled code keeps of a global that it uses."""
    if isinstance(value, int | float | tuple | np.dtype):
        return value
    if isinstance(value, type):
        return getattr(value, "_fields", None)
    return _digests.get(value.__module__) if callable(value) and hasattr(value, "__code__") else None


def _digest(function: Callable[..., object]) -> str:
    """Of the function's file, and of the constants, records and compiled functions that the file imports."""
    if function.__module__ not in _digests:
        imported = [(name, _frozen_in(value)) for name, value in function.__globals__.items()]
        text = Path(function.__code__.co_filename).read_bytes() + Path(__file__).read_bytes()
        kept = repr([each for each in imported if each[1] is not None]).encode()
        _digests[function.__module__] = hashlib.sha256(text + kept).hexdigest()[:12]
    return _digests[function.__module__]


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once why the first use is slow."""

    said = False

    def on_start(self, happening: Any) -> None:
        if not self.said and happening.data["dispatcher"].py_func.__module__.startswith("temloop."):
            self.said = True
            logging.getLogger("temloop").warning(
                "compiling for this machine, on first use: this takes up to half a minute"
            )

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Notice())
event.register("numba:compiler_lock", HeldInterrupt())


def _cached(function: Function, **options: object) -> Function:
    function.__qualname__ += "_" + _digest(function)
    dispatcher = numba.njit(cache=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    if template := getattr(dispatcher, "get_call_template", None):
        # Numba would compile the function again for each literal that it is called with.
        dispatcher.get_call_template = lambda args, kws: template(tuple(map(unliteral, args)), kws)
    return cast(Function, dispatcher)


def _linked(function: Function, **options: object) -> Function:
    _digest(function)
    register = register_jitable(error_model="numpy", no_cfunc_wrapper=True, _nrt=False, **options)
    return cast(Function, register(function))


def compiled(function: Function) -> Function:
    return _cached(function)


def lean(function: Function) -> Function:
    """For a function that makes no array. It counts no references, a third of an inner loop's time."""
    return _cached(function, _nrt=False)


def inner(function: Function) -> Function:
    """For a lean function that is compiled only into its callers. Python runs it as it is written."""
    return _linked(function)


def inlined(function: Function) -> Function:
    """For an inner function so small that a call would cost more than its work."""
    return _linked(function, forceinline=True, fastmath={"contract"})


def reordered(function: Function) -> Function:
    """For an inner sum that may be added in any order, and so with the processor's vectors."""
    return _linked(function, forceinline=True, fastmath={"reassoc", "contract"})
