"""One ngspice run, in a process of its own. This is the only module that imports PySpice.

ngspice allows one circuit a process, leaks memory between runs, and ends the process on a fatal error.
It also stores every step, and searches a PWL source from its start at each one. So here it stores nothing,
and asks for the input as it goes: time stays linear and memory flat.

Standard input carries one pickled job. Standard output carries pickled messages: rows of node voltages
as bytes, and ngspice's banner and complaints as text.
"""

import logging
import math
import os
import pickle
import sys
import threading
from array import array
from bisect import bisect_right
from typing import Any, BinaryIO

from PySpice.Spice.NgSpice.Shared import NgSpiceShared, ffi

from tem_circuits.library import BANNER
from tem_circuits.ngspice import Job

ROWS_A_MESSAGE = 1000


class _Run(NgSpiceShared):  # type: ignore[misc]
    """Overrides PySpice's raw callbacks, which build a dictionary a step and raise on harmless notes."""

    def __init__(self, job: Job, pipe: BinaryIO) -> None:
        self._job, self._pipe = job, pipe
        self._times, self._volts = array("d", job.time.tobytes()), array("d", job.volts.tobytes())
        self._others = {
            name.encode(): (1 / time[1], array("d", volts.tobytes()), len(volts) - 2)
            for name, (time, volts) in job.others.items()
        }
        # ngspice calls back at every step, so what each call needs is kept at hand.
        self._corner, self._book_from = 0, self._times[0]
        self._clock: Any = None
        self._probes: list[Any] = []  # views of ngspice's own memory
        self._rows: list[bytes] = []
        self._segment = (math.inf, math.inf, 0.0, 0.0, 0.0)  # start, end, length, first volts, rise
        super().__init__(send_data=True)

    def simulate(self) -> None:
        library = self._ngspice_shared
        if self._job.pspice:
            library.ngSpice_Command(b"set ngbehavior=psa")
        lines = [ffi.new("char[]", line.encode()) for line in self._job.deck.splitlines() if line]
        library.ngSpice_Circ(ffi.new("char *[]", [*lines, ffi.NULL]))
        library.ngSpice_Command(b"run")
        self._send(b"".join(self._rows))

    def _send(self, message: bytes | str) -> None:
        try:
            pickle.dump(message, self._pipe)
            self._pipe.flush()
        except OSError:
            os._exit(1)

    def _send_char(self, text: Any, *_: object) -> int:
        stream, _, line = ffi.string(text).decode(errors="replace").partition(" ")
        if stream == "stderr" or "error" in line.lower() or BANNER.match(line):
            self._send(line)
        return 0

    def _send_stat(self, *_: object) -> int:
        return 0

    def _exit(self, *_: object) -> int:
        # The library can't go on after a fatal error. Its last words have been sent.
        os._exit(1)

    def _send_data(self, step: Any, count: int, _id: int, _user: object) -> int:
        if not self._probes:
            self._find_probes(step.vecsa[0:count])
        rows = self._rows
        rows.append(b"".join(self._probes))
        if len(rows) >= ROWS_A_MESSAGE:
            self._send(b"".join(rows))
            rows.clear()
        # As a PWL source does, make ngspice land on each corner. Two are kept booked ahead.
        while self._book_from <= self._clock.creal and self._corner + 1 < len(self._times):
            self._corner, self._book_from = self._corner + 1, self._times[self._corner]
            self._ngspice_shared.ngSpice_SetBkpt(self._times[self._corner])
        return 0

    def _find_probes(self, vectors: Any) -> None:
        named = {ffi.string(vector.name).decode(errors="replace"): vector for vector in vectors}
        self._clock = named["time"]
        self._probes = [
            memoryview(ffi.buffer(ffi.addressof(named[name], "creal"))) for name in ("time", *self._job.nodes)
        ]

    def _get_vsrc_data(self, voltage: Any, time: float, name: Any, _id: int, _user: object) -> int:
        if self._others and (other := self._others.get(ffi.string(name))):
            rate, volts, last = other
            place = time * rate
            before = int(place) if place < last else last
            first = volts[before]
            voltage[0] = first + (place - before) * (volts[before + 1] - first)
            return 0
        start, end, length, first, rise = self._segment
        if not start <= time < end:
            times, volts = self._times, self._volts
            after = bisect_right(times, time, 1, len(times) - 1)
            start, end, first = times[after - 1], times[after], volts[after - 1]
            self._segment = start, end, (length := end - start), first, (rise := volts[after] - first)
        voltage[0] = first + (time - start) / length * rise
        return 0


def _exit_with_parent() -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(1)


def main() -> None:
    # Code models print straight to standard output, which must not reach the messages.
    pipe = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    # PySpice calls any version that it doesn't know unsupported, which would pass for the cause of a crash.
    logging.getLogger("PySpice").setLevel(logging.ERROR)
    job = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    _Run(job, pipe).simulate()
    os._exit(0)


if __name__ == "__main__":
    main()
