"""Hold a Ctrl-C back while Numba loads or compiles a function.

One that falls in a callback from LLVM can crash the process, and Numba's loaders can swallow one.
A second Ctrl-C is not held.
"""

import signal
import threading
from typing import Any

from numba.core import event


class HeldInterrupt(event.Listener):  # type: ignore[misc]
    """For the compiler's lock, which is taken again inside itself. Only the main thread gets signals."""

    def __init__(self) -> None:
        self._depth, self._is_pending = 0, False
        self._handler: Any = None

    def on_start(self, happening: object) -> None:
        if threading.current_thread() is threading.main_thread():
            if not self._depth:
                self._handler, self._is_pending = signal.getsignal(signal.SIGINT), False
                if callable(self._handler):
                    signal.signal(signal.SIGINT, self._hold)
            self._depth += 1

    def on_end(self, happening: object) -> None:
        if threading.current_thread() is threading.main_thread() and self._depth:
            self._depth -= 1
            if not self._depth and callable(self._handler):
                signal.signal(signal.SIGINT, self._handler)
                if self._is_pending:
                    signal.raise_signal(signal.SIGINT)

    def _hold(self, *_: object) -> None:
        self._is_pending = True
        signal.signal(signal.SIGINT, self._handler)
