"""Run what a sweep's folder still lacks, then sum it all up."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from importlib.metadata import version
from os import PathLike
from pathlib import Path

from temloop.files.outputs import check_folder, write_files
from temloop.model.errors import InputError, TemloopError
from temloop.scenario import Scenario
from temloop.sweep.analysis import Limits, Summary, analyse
from temloop.sweep.cluster import check_ngspice, cluster_workers
from temloop.sweep.journal import Journal, open_journal
from temloop.sweep.local import Workers, core_count, local_workers
from temloop.sweep.plan import Grid, Point, cautions, fingerprint, plan_points
from temloop.sweep.results import Board, Reference, Result, Sensitivity
from temloop.sweep.tables import format_boards, format_parts, format_summary
from temloop.sweep.tasks import SHARED_FILE, Task

JOURNAL = "results.jsonl"
OUTPUTS = ("summary.json", "boards.csv", "parts.csv", "sweep.png", "points")
MOST_JOBS = 1024
# Of each kind; the rest are only counted.
MOST_WARNINGS = 5
DEFAULT_LIMITS = Limits()

Warn = Callable[[str], object]
Progress = Callable[[str, float], object]


def sweep_scenario(
    scenario: Scenario,
    out: str | PathLike[str],
    *,
    boards: int = 20,
    vary: Grid | None = None,
    limits: Limits = DEFAULT_LIMITS,
    ideal: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    warn: Warn = lambda sentence: None,
    progress: Progress = lambda stage, done: None,
) -> Summary:
    """Try `boards` boards, from the scenario's seed up, at each combination of the dotted keys in `vary`.

    Each result is saved in `out` as it ends, and what is there already is not run again, unless it failed.
    The work goes to `jobs` local processes, by default one a core, or to the Dask `scheduler`. With
    `ideal`, the model engine plays the scenario's own machine, and no parts are drawn.
    Fails with TemloopError, after writing its files, if no board gave a result.
    """
    from temloop.sweep.figures import draw_figures

    if jobs is not None and (scheduler is not None or not 1 <= jobs <= MOST_JOBS):
        raise InputError(f"--jobs takes 1 to {MOST_JOBS} local processes, and doesn't go with --scheduler")
    folder, grid = Path(out), dict(vary or {})
    _check_ours(folder)
    points = plan_points(scenario, grid, boards=boards, ideal=ideal)
    seeds = range(scenario.seed, scenario.seed + boards)
    _warn_of(list(dict.fromkeys(cautions(points, ideal))), "warnings", warn)
    identity: dict[str, object] = {
        "temloop": version("temloop"),
        "ideal": ideal,
        "engine": scenario.engine,
        "seed": scenario.seed,
        "grid": list(grid.items()),
        "fingerprint": fingerprint(points, ideal),
    }
    with ExitStack() as stack:
        # A new folder is made only once the workers are there, and a finished sweep needs none.
        journal = None
        if (folder / JOURNAL).exists():
            journal = stack.enter_context(open_journal(folder / JOURNAL, identity))
        if (
            not journal
            or any(_references(points, journal, ideal))
            or any(_boards(points, seeds, journal, ideal))
        ):
            workers = stack.enter_context(_workers(points, jobs, scheduler, warn))
            journal = journal or stack.enter_context(open_journal(folder / JOURNAL, identity))
            tasks = list(_references(points, journal, ideal))
            _run("Boards with exact parts", tasks, len(tasks), workers, journal, progress)
            tasks = list(_boards(points, seeds, journal, ideal))
            _run("Boards", tasks, len(points) * boards, workers, journal, progress)
        findings = (
            analyse(
                point,
                [journal.boards[index, seed] for seed in seeds],
                journal.sensitivities.get(index),
                limits,
                shared=not journal.references[index].failure,
            )
            for index, point in enumerate(points)
        )
        summary = Summary(tuple(findings), limits, ideal)
        tables = (format_summary(summary), format_boards(summary), format_parts(summary))
        write_files(folder, {**dict(zip(OUTPUTS, tables, strict=False)), **draw_figures(summary)})
    _tell_troubles(summary, journal, warn)
    return summary


def _check_ours(folder: Path) -> None:
    check_folder(folder)
    if not (folder / JOURNAL).exists():
        for path in filter(Path.exists, (folder / name for name in OUTPUTS)):
            raise InputError(f"{path}: exists and is not from a sweep; choose another folder")


def _workers(
    points: list[Point], jobs: int | None, scheduler: str | None, warn: Warn
) -> AbstractContextManager[Workers]:
    spice = any(point.scenario.engine == "spice" for point in points)
    if scheduler is not None:
        return cluster_workers(scheduler, spice=spice, warn=warn)
    if spice:
        check_ngspice()
    return local_workers(jobs or core_count())


def _is_done(result: Result | None) -> bool:
    return result is not None and not result.failure


def _references(points: list[Point], journal: Journal, ideal: bool) -> Iterator[Task]:
    for index, point in enumerate(points):
        if not _is_done(journal.references.get(index)):
            yield Task(Reference(point=index), point.scenario.name, point.files, ideal)
        if not (ideal or point.scenario.circuit.encoder or _is_done(journal.sensitivities.get(index))):
            yield Task(Sensitivity(point=index), point.scenario.name, point.files, ideal)


def _boards(points: list[Point], seeds: range, journal: Journal, ideal: bool) -> Iterator[Task]:
    shared = [journal.references[index].calibration for index in range(len(points))]
    files = [
        point.files | ({SHARED_FILE: text} if text else {})
        for point, text in zip(points, shared, strict=True)
    ]
    for seed in seeds:
        for index, point in enumerate(points):
            board = journal.boards.get((index, seed))
            if board is None or board.failure or (shared[index] and "shared" not in board.marks):
                yield Task(Board(point=index, seed=seed), point.scenario.name, files[index], ideal)


def _run(
    stage: str, tasks: list[Task], total: int, workers: Workers, journal: Journal, progress: Progress
) -> None:
    if not tasks:
        return
    saved = total - len(tasks)
    if saved:
        stage += f" ({saved} of {total} were saved)"
    progress(stage, saved / total)
    for done, result in enumerate(workers(tasks), saved + 1):
        journal.save(result)
        progress(stage, done / total)


def _warn_of(sentences: Sequence[str], kind: str, warn: Warn) -> None:
    for sentence in sentences[:MOST_WARNINGS]:
        warn(sentence)
    if len(sentences) > MOST_WARNINGS:
        warn(f"there are {len(sentences) - MOST_WARNINGS} more {kind}")


def _tell_troubles(summary: Summary, journal: Journal, warn: Warn) -> None:
    def named(finding_label: str, board: Board) -> str:
        return ", ".join(filter(None, (finding_label, f"seed {board.seed}")))

    boards = [(finding.point.label, board) for finding in summary.findings for board in finding.boards]
    if not any(board.marks for _, board in boards):
        raise TemloopError(f"every board failed. The first, {named(*boards[0])}: {boards[0][1].failure}")
    unshared = [
        f"there is no shared calibration{finding.point.label and ' at '}{finding.point.label}: {failure}"
        for index, finding in enumerate(summary.findings)
        if (failure := journal.references[index].failure)
    ]
    _warn_of(unshared, "points without one", warn)
    causes = Counter(board.failure for _, board in boards if board.failure)
    first = {board.failure: named(label, board) for label, board in reversed(boards)}
    failed = [
        f"{first[cause]}{f' and {count - 1} more' * (count > 1)} failed: {cause}"
        for cause, count in causes.items()
    ]
    _warn_of(failed, "failures in boards.csv", warn)
    if warned := [(label, board) for label, board in boards if board.warnings]:
        warn(
            f"{len(warned)} of {len(boards)} boards have warnings in boards.csv. "
            f"The first, {named(*warned[0])}: {warned[0][1].warnings[0]}"
        )
