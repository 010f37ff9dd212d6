"""Range checks for the model's records."""

import math

from temloop.model.errors import InputError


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
        numbers = tuple(map(float, getattr(record, name)))
        if not all(map(math.isfinite, numbers)):
            raise InputError(f"{name} must hold finite numbers only")
        object.__setattr__(record, name, numbers)
