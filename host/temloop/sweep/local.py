"""Run tasks in local processes, which is what this module is when run.

In the standard library's pool, one process that dies fails every task, and the rest outlive a killed
parent. Here each thread feeds one process, so a death costs one task, and a process ends with its pipe.
Pebble's pool starts its processes by multiprocessing, so a user's script would need a main guard.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from typing import Protocol

from temloop.sweep.results import Result
from temloop.sweep.tasks import Task, perform

# A task whose process dies gets another, because the cause may lie elsewhere.
ATTEMPTS = 2


class Workers(Protocol):
    def __call__(self, tasks: Iterable[Task], /) -> Iterator[Result]:
        """Yield each task's result as it ends."""


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Pool:
    def __init__(self) -> None:
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._lock, self._closed = threading.Lock(), False

    def perform(self, task: Task) -> Result:
        for _ in range(ATTEMPTS):
            process = self._own_process()
            assert process.stdin and process.stdout
            try:
                pickle.dump(task, process.stdin)
                process.stdin.flush()
                result: Result = pickle.load(process.stdout)
                return result
            except (OSError, EOFError, pickle.UnpicklingError):
                status = _end(self._processes.pop(threading.get_ident()))
        cause = signal.strsignal(-status) if status < 0 else f"exit code {status}"
        return task.failed(f"the worker process died {ATTEMPTS} times ({cause})")

    def _own_process(self) -> "subprocess.Popen[bytes]":
        with self._lock:
            if self._closed:
                raise RuntimeError("the sweep has ended")
            if threading.get_ident() not in self._processes:
                path = os.pathsep.join(filter(None, sys.path))
                # A session of its own leaves Ctrl-C to us.
                self._processes[threading.get_ident()] = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
                    start_new_session=True,
                )
            return self._processes[threading.get_ident()]

    def close(self, threads: ThreadPoolExecutor) -> None:
        threads.shutdown(wait=False, cancel_futures=True)
        with self._lock:
            self._closed = True
            for process in list(self._processes.values()):
                process.kill()
        threads.shutdown()
        for process in self._processes.values():
            _end(process)


def _end(process: "subprocess.Popen[bytes]") -> int:
    for pipe in filter(None, (process.stdin, process.stdout)):
        with suppress(OSError):
            pipe.close()
    return process.wait()


@contextmanager
def local_workers(jobs: int) -> Generator[Workers, None, None]:
    """Up to `jobs` processes, started as they are needed."""
    pool, threads = _Pool(), ThreadPoolExecutor(jobs)

    def run(tasks: Iterable[Task]) -> Iterator[Result]:
        for future in as_completed([threads.submit(pool.perform, task) for task in tasks]):
            yield future.result()

    try:
        yield run
    finally:
        pool.close(threads)


def _serve() -> None:
    # Nothing that a library prints may reach the results.
    results = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    tasks: queue.SimpleQueue[Task] = queue.SimpleQueue()

    def listen() -> None:
        with suppress(EOFError, pickle.UnpicklingError), os.fdopen(os.dup(sys.stdin.fileno()), "rb") as pipe:
            while True:
                tasks.put(pickle.load(pipe))
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    with suppress(BrokenPipeError):
        while True:
            pickle.dump(perform(tasks.get()), results)
            results.flush()
    os._exit(0)


if __name__ == "__main__":
    _serve()
