"""Range checks for the model's records."""

import math
from types import UnionType
from typing import get_args

import numpy as np

from temloop.model.errors import InputError

_REAL_ADVICE = {
    "decay_rates": ". For a filter that rings, give an ESpline's frequencies, or the response as Sampled",
    "samples": ". Evaluate a function at even steps first",
}


def require_types(**values: tuple[object, type | UnionType]) -> None:
    """Each value with the class that it must have."""
    for name, (value, kind) in values.items():
        if not isinstance(value, kind):
            wanted = " or ".join(each.__name__ for each in get_args(kind | None)[:-1])
            raise InputError(f"{name} must be {wanted}, not {type(value).__name__}")


def require_finite(**values: float) -> None:
    for name, value in values.items():
        if not math.isfinite(value):
            raise InputError(f"{name} must be a finite number, not {value}")


def require_positive(**values: float) -> None:
    require_finite(**values)
    for name, value in values.items():
        if value <= 0:
            raise InputError(f"{name} must be above 0, not {value:g}")


def require_not_negative(**values: float) -> None:
    require_finite(**values)
    for name, value in values.items():
        if value < 0:
            raise InputError(f"{name} must be 0 or more, not {value:g}")


def store_numbers(record: object, *names: str) -> None:
    """Turn a frozen record's named sequences into tuples of finite floats, so that it can be hashed."""
    for name in names:
        try:
            if np.iscomplexobj(given := getattr(record, name)):
                raise TypeError
            numbers = tuple(map(float, given))
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be a list of real numbers{_REAL_ADVICE.get(name, '')}") from error
        if not all(map(math.isfinite, numbers)):
            raise InputError(f"{name} must hold finite numbers only")
        object.__setattr__(record, name, numbers)
