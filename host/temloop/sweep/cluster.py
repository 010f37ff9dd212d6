"""Run tasks on a Dask cluster. The scheduler gives a dead worker's tasks to the others."""

import logging
import queue
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from importlib.metadata import version
from itertools import islice
from typing import Any

from tem_circuits.errors import SpiceError
from tem_circuits.ngspice import check_installation
from temloop.model.errors import InputError, TemloopError
from temloop.sweep.local import Workers
from temloop.sweep.results import Result
from temloop.sweep.tasks import Task, perform

CONNECT_SECONDS = 10.0
MOST_PORT = 65535
# After this long with no result, look whether the cluster still has workers.
QUIET_SECONDS = 5.0
# Tasks are sent only this far ahead, which keeps the scheduler's memory flat.
TASKS_A_THREAD = 2


def check_ngspice() -> None:
    try:
        check_installation()
    except SpiceError as error:
        raise TemloopError(f"{error}. --engine model needs no ngspice") from error


def _check_worker(wanted: str, spice: bool) -> None:
    if version("temloop") != wanted:
        raise TemloopError(f"it has temloop {version('temloop')}, and this computer has {wanted}")
    if spice:
        check_ngspice()


@contextmanager
def cluster_workers(
    address: str, *, spice: bool, warn: Callable[[str], object]
) -> Generator[Workers, None, None]:
    """Fails if Dask is missing, the scheduler is out of reach, or a worker lacks what the tasks need."""
    with _connected(address) as client:
        try:
            faults = client.run(_check_worker, version("temloop"), spice, on_error="return")
        except Exception as error:
            faults = {"": error}
        for worker, fault in faults.items():
            if fault:
                raise TemloopError(
                    f"{address}: a worker {worker and worker + ' '}can't run this sweep: {fault}"
                )
        yield lambda tasks: _run(client, address, iter(tasks), warn)


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
        from distributed.comm.addressing import get_address_host_port
    except ImportError as error:
        raise TemloopError("--scheduler needs Dask: pip install 'dask[distributed]'") from error
    try:
        if not 0 < get_address_host_port(address, strict=False)[1] <= MOST_PORT:
            raise ValueError("the port is out of range")
    except ValueError as error:
        raise InputError(
            f"--scheduler {address}: is no address like tcp://127.0.0.1:8786: {error}"
        ) from error
    # Dask logs a lost connection with a traceback, and we have a sentence for it.
    log = logging.getLogger("distributed.client")
    was_disabled, log.disabled = log.disabled, True
    try:
        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
        except OSError as error:
            raise TemloopError(
                f"{address}: no Dask scheduler answered in {CONNECT_SECONDS:g} s. "
                "Check the address that `dask scheduler` printed"
            ) from error
        except (TypeError, RuntimeError) as error:
            raise TemloopError(f"{address}: Dask can't connect: {error}") from error
        with client:
            yield client
    finally:
        log.disabled = was_disabled


def _run(client: Any, address: str, tasks: Iterator[Task], warn: Callable[[str], object]) -> Iterator[Result]:
    from distributed import KilledWorker

    running: dict[Any, Task] = {}
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
    warned = False
    try:
        while True:
            if client.status != "running":
                raise CancelledError
            threads = sum(client.nthreads().values())
            if not threads and not warned:
                warn(f"{address} has no workers: waiting for one to join")
            warned = not threads
            for task in islice(tasks, max(TASKS_A_THREAD * max(threads, 1) - len(running), 0)):
                future = client.submit(perform, task, pure=False)
                running[future] = task
                future.add_done_callback(ended.put)
            if not running:
                return
            try:
                future = ended.get(timeout=QUIET_SECONDS)
            except queue.Empty:
                continue
            task = running.pop(future)
            try:
                yield future.result()
            except KilledWorker:
                yield task.failed("every Dask worker that took this task died")
    except (CancelledError, OSError) as error:
        raise TemloopError(f"{address}: the scheduler was lost. Run the command again to resume") from error
    except Exception as error:
        raise TemloopError(f"{address}: {error}. The scheduler and each worker need temloop") from error
