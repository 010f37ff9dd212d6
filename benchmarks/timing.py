"""Timing, and the targets that a benchmark has missed."""

import sys
import time


def timed(work, clock=time.process_time, repeats=3):
    """The result, and the least time of a few runs."""
    seconds = []
    for _ in range(repeats):
        began = clock()
        result = work()
        seconds.append(clock() - began)
    return result, min(seconds)


class Targets:
    def __init__(self):
        self.missed = 0

    def show(self, line, met):
        self.missed += not met
        print(line + ("" if met else "  MISSED"), flush=True)

    def exit(self):
        sys.exit(f"targets missed: {self.missed}" if self.missed else 0)
