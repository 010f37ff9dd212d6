"""Run a job in an ngspice worker process, and turn each way that it can fail into one message."""

import os
import pickle
import queue
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Generator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from tem_circuits.errors import RunError, SpiceError
from tem_circuits.library import BANNER, LIBRARY_VARIABLE, code_models, find_library, mismatch

Floats = NDArray[np.float64]

QUEUED_MESSAGES = 8
QUOTED_LINES = 8
# A spike takes a few hundred steps. A run has stalled if this many take it less than these longest steps on.
STALLED_STEPS, LEAST_HEADWAY = 15_000, 10
# ngspice writes these on standard error in runs that are sound.
HARMLESS = re.compile(
    r"^\s*$|^note\b|gmin|source step|supplies reduced|^using sparse|^using klu", re.IGNORECASE
)
# Any sound installation runs this. It has the code model that every board needs.
TEST_DECK = """* test
Vin in 0 external
Atimer in 0 NULL out timer
Rload out 0 1k
.model timer oneshot(clk_trig=0.5 cntl_array=[0 1] pw_array=[2u 2u] out_low=0 out_high=5
+ rise_delay=10n rise_time=10n fall_delay=10n fall_time=10n)
.tran 1u 10u 0 1u
.save none
.end
"""


@dataclass(frozen=True, eq=False)
class Job:
    """A deck whose `external` source Vin follows (time, volts), and the nodes to report at each step.

    The run counts as hung once `timeout` seconds of waiting have moved it on by less than `max_step`.
    others: the even times and the volts of any further external sources, by name.
    """

    deck: str
    time: Floats
    volts: Floats
    nodes: tuple[str, ...]
    max_step: float
    timeout: float
    pspice: bool
    others: Mapping[str, tuple[Floats, Floats]] = field(default_factory=dict)


@dataclass
class _Log:
    """What a worker has said so far, and the time that it has reached."""

    version: str = ""
    complaints: list[str] = field(default_factory=list)
    reached: float = 0.0


def run_job(job: Job) -> Generator[Floats, None, None]:
    """Yield rows of (time, *nodes) while ngspice runs. Closing the generator ends the run."""
    log = _Log()
    try:
        yield from _run(job, log)
    except RunError:
        if not log.reached:
            check_installation()
        raise


def check_installation() -> None:
    """Fail if ngspice is missing, or can't run a test deck, as with another version's code models.

    The versions only explain a failure: some that differ do work together.
    """
    ramp, log = np.array([0.0, 1.0]), _Log()
    try:
        list(_run(Job(TEST_DECK, 1e-5 * ramp, ramp, ("out",), 1e-6, 60.0, False), log))
    except RunError as error:
        library = find_library()
        cause = mismatch(library, log.version, code_models(library)[0].parent)
        raise SpiceError(cause or f"{library} can't run even a test deck: {error}") from error


def _run(job: Job, log: _Log) -> Generator[Floats, None, None]:
    library = find_library()
    with tempfile.TemporaryDirectory() as folder:
        # ngspice reads these two at its start, in place of the system's and the user's.
        Path(folder, ".spiceinit").write_text("* nothing\n")
        for path in (models := code_models(library)):
            shutil.copy(path, folder)  # it can't load one whose path holds a space
        Path(folder, "spinit").write_text(
            "* ours\n" + "".join(f"codemodel ./{path.name}\n" for path in models)
        )
        yield from _run_in(folder, library, job, log)


def _run_in(folder: str, library: str, job: Job, log: _Log) -> Generator[Floats, None, None]:
    environment = os.environ | {
        LIBRARY_VARIABLE: library.replace("{", "{{").replace("}", "}}"),  # PySpice formats it
        "SPICE_SCRIPTS": ".",
        "SPICE_USERINIT_DIR": ".",
        "PYTHONPATH": os.pathsep.join(str(Path(each).absolute()) for each in sys.path),
        "LC_NUMERIC": "C",
        "OPENBLAS_NUM_THREADS": "1",
        "OMP_NUM_THREADS": "1",
    }
    # A new session leaves Ctrl-C to us.
    worker = subprocess.Popen(
        [sys.executable, "-P", "-m", "tem_circuits.worker"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=environment,
        cwd=folder,
        start_new_session=True,
    )
    assert worker.stdin and worker.stdout and worker.stderr
    messages: queue.Queue[bytes | str | None] = queue.Queue(QUEUED_MESSAGES)
    last_words: list[str] = []
    relay = threading.Thread(target=_relay, args=(job, worker.stdin, worker.stdout, messages), daemon=True)
    listener = threading.Thread(target=_keep_last_line, args=(worker.stderr, last_words), daemon=True)
    relay.start()
    listener.start()
    try:
        yield from _receive(job, messages, log)
        if log.reached < job.time[-1] - 1e-3 * job.max_step:
            status = worker.wait()
            listener.join()
            raise RunError(_explain(status, log.reached, job.time[-1], log.complaints or last_words))
    finally:
        worker.kill()
        worker.wait()
        # At the interpreter's exit, the threads are frozen with the pipes locked.
        if not sys.is_finalizing():
            while relay.is_alive():
                with suppress(queue.Empty):
                    messages.get(timeout=0.01)
            listener.join()
            for pipe in (worker.stdin, worker.stdout, worker.stderr):
                with suppress(OSError):
                    pipe.close()


def _relay(job: Job, sink: IO[bytes], source: IO[bytes], messages: "queue.Queue[bytes | str | None]") -> None:
    with suppress(OSError, EOFError, pickle.UnpicklingError):
        pickle.dump(job, sink)
        sink.flush()
        while True:
            messages.put(pickle.load(source))
    messages.put(None)


def _keep_last_line(source: IO[bytes], kept: list[str]) -> None:
    for line in source:
        kept[:] = [line.decode(errors="replace").strip()]


def _receive(
    job: Job, messages: "queue.Queue[bytes | str | None]", log: _Log
) -> Generator[Floats, None, None]:
    """Yield rows until the worker ends."""
    complaints, reached, milestone = log.complaints, 0.0, 0.0
    patience, steps, counted_from = job.timeout, 0, 0.0
    while True:
        began = time.monotonic()
        try:
            if patience <= 0:
                raise queue.Empty
            message = messages.get(timeout=patience)
        except queue.Empty:
            raise RunError(
                f"ngspice hung at t = {reached:.6g} s of {job.time[-1]:.6g} s: it made no headway in "
                f"{job.timeout:g} s and was stopped. For slow models, raise circuit.solver.timeout"
            ) from None
        patience -= time.monotonic() - began
        if message is None:
            return
        if isinstance(message, str):
            if banner := BANNER.match(message):
                log.version = banner[1]
            elif not HARMLESS.search(message) and message.strip() not in complaints:
                # The first lines name the cause of a bad deck, and the last that of a failed run.
                del complaints[QUOTED_LINES // 2 : 1 - QUOTED_LINES // 2]
                complaints.append(message.strip())
        elif message:
            rows = np.frombuffer(message).reshape(-1, 1 + len(job.nodes))
            if not np.isfinite(rows).all():
                raise RunError(f"ngspice failed after t = {reached:.6g} s: a voltage is no longer finite")
            reached = log.reached = float(rows[-1, 0])
            if reached >= milestone + job.max_step:
                milestone, patience = reached, job.timeout
            steps += len(rows)
            if reached >= counted_from + LEAST_HEADWAY * job.max_step:
                steps, counted_from = 0, reached
            elif steps > STALLED_STEPS + np.ptp(np.searchsorted(job.time, [counted_from, reached])) * 10:
                raise RunError(
                    f"ngspice stalled at t = {reached:.6g} s of {job.time[-1]:.6g} s: its steps shrank to "
                    f"{(rows[-1, 0] - rows[0, 0]) / len(rows):.2g} s and stayed there"
                )
            yield rows


def _explain(status: int, reached: float, duration: float, complaints: list[str]) -> str:
    what = f"crashed ({signal.strsignal(-status)})" if status < 0 else "failed"
    when = f"at t = {reached:.6g} s of {duration:.6g} s" if reached else "before its first step"
    return "\n  ".join([f"ngspice {what} {when}{':' if complaints else ''}", *complaints])
