"""Give up a calibration that a caller has no more time for. One that will fail is the slowest."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_deadline = ContextVar("deadline", default=math.inf)


class _OutOfTime(Exception):
    pass


@contextmanager
def given_up_at(process_time: float) -> Iterator[None]:
    """Leaves its block if a calibration in it goes on past this time."""
    token = _deadline.set(process_time)
    try:
        with suppress(_OutOfTime):
            yield
    finally:
        _deadline.reset(token)


def check_deadline() -> None:
    if time.process_time() > _deadline.get():
        raise _OutOfTime
