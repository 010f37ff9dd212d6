"""Show how far the stages of a long command are, on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# A log gets a line each time a stage has gone this much further.
LOGGED_STEP = 0.25


@contextmanager
def showing_progress() -> Iterator[Callable[[str, float], None]]:
    """Yield a function of a stage's name and the fraction done: bars on a terminal, else plain lines."""
    if not sys.stderr.isatty():
        logged: dict[str, int] = {}

        def log(stage: str, done: float) -> None:
            if logged.get(stage, -1) < int(done / LOGGED_STEP):
                logged[stage] = int(done / LOGGED_STEP)
                sys.stderr.write(f"{stage}: {logged[stage] * LOGGED_STEP:.0%}\n")

        yield log
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TimeElapsedColumn

    columns = ("{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True, highlight=False), redirect_stdout=False) as bars:
        tasks: dict[str, TaskID] = {}

        def draw(stage: str, done: float) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage, total=1.0)
            bars.update(tasks[stage], completed=done)

        yield draw
