"""A status line for a live link: redrawn in place on a terminal, and printed now and then elsewhere."""

import shutil
import threading
import time
from collections import deque
from typing import TextIO

from temloop.link.statistics import LinkStatistics

_REDRAW_SECONDS = 0.2
_LOG_SECONDS = 10.0
_RECENT_REDRAWS = 10


def describe(now: LinkStatistics, events: int | None, since: LinkStatistics | None = None) -> str:
    """The totals, with the spike rate and the load since an earlier look, or else since the start."""
    since = since or LinkStatistics()
    recent = LinkStatistics(
        bytes=now.bytes - since.bytes, duration=now.duration - since.duration, baud=now.baud
    )
    rate = (now.spikes - since.spikes) / recent.duration if recent.duration > 0 else 0.0
    parts = [f"{now.duration:.2f} s", f"{now.spikes} spikes", f"{rate:.0f} spikes/s"]
    parts += [] if events is None else [f"{events} events"]
    return ", ".join([*parts, f"{now.lost_spikes} lost", f"link load {max(recent.load, 0):.0%}"])


class StatusLine:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._lock = threading.RLock()  # notices come from the reading thread
        self._shown = ""
        self._history: deque[LinkStatistics] = deque(maxlen=_RECENT_REDRAWS if stream.isatty() else 1)
        self._due = time.monotonic() + (0 if stream.isatty() else _LOG_SECONDS)

    def update(self, statistics: LinkStatistics, events: int | None) -> None:
        on_terminal = self._stream.isatty()
        is_due = time.monotonic() >= self._due
        if not (is_due or (on_terminal and not self._shown)):
            return
        text = describe(statistics, events, self._history[0] if self._history else None)
        if is_due:
            self._history.append(statistics)
            self._due = time.monotonic() + (_REDRAW_SECONDS if on_terminal else _LOG_SECONDS)
        if not on_terminal:
            self.say(text)
            return
        with self._lock:
            self.clear()
            self._shown = text[: shutil.get_terminal_size().columns - 1]
            print(self._shown, end="", file=self._stream, flush=True)

    def clear(self) -> None:
        """Make way for other output on the same terminal."""
        with self._lock:
            if self._shown:
                # Two more spaces cover the ^C that a terminal echoes.
                print("\r" + " " * (len(self._shown) + 2), end="\r", file=self._stream, flush=True)
            self._shown = ""

    def say(self, sentence: str) -> None:
        with self._lock:
            self.clear()
            print(sentence, file=self._stream, flush=True)
