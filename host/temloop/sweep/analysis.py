"""From boards' results to yields, error distributions and the parts that matter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

import numpy as np
from scipy.special import betaincinv, stdtrit

from temloop.model.checks import require_positive
from temloop.model.records import Floats
from temloop.sweep.plan import Point
from temloop.sweep.results import Board, Calibrated, Marks, Measure, Sensitivity

CALIBRATIONS: tuple[Calibrated, ...] = get_args(Calibrated)
MEASURES: tuple[Measure, ...] = get_args(Measure)
# The chance that an interval misses the truth, or that any part is blamed by luck.
RISK = 0.05
LEAST_BOARDS_TO_CORRELATE = 10


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The largest rms errors of a board that passes. Time is in T, or with `in_seconds` in seconds.

    A waveform has only the limit of amplitude, as a share of its rms.
    """

    time: float = 1e-3
    amplitude: float = 0.01
    in_seconds: bool = False

    def __post_init__(self) -> None:
        require_positive(time_limit=self.time, amplitude_limit=self.amplitude)

    def at(self, time_scale: float) -> dict[Measure, float]:
        return {"time": self.time / time_scale if self.in_seconds else self.time, "amplitude": self.amplitude}


@dataclass(frozen=True, eq=False, kw_only=True)
class Tally:
    """One point's boards under one calibration. Each board is in one of the first four counts.

    failed: gave no result. miscounted: missed or invented an event. over: exceeded a limit.
    flagged: had an event whose status is not `ok`. rms: of each board on which any event was found.
    """

    passed: int
    failed: int
    miscounted: int
    over: int
    flagged: int
    rms: dict[Measure, Floats]

    @property
    def boards(self) -> int:
        return self.passed + self.failed + self.miscounted + self.over

    @property
    def interval(self) -> tuple[float, float]:
        """The yield's exact (Clopper-Pearson) 95 % interval."""
        good, bad = self.passed, self.boards - self.passed
        return (
            float(betaincinv(good, bad + 1, RISK / 2)) if good else 0.0,
            float(betaincinv(good + 1, bad, 1 - RISK / 2)) if bad else 1.0,
        )


@dataclass(frozen=True, kw_only=True)
class Blame:
    """What the parts do to one measure.

    shares: of the mean square error under the shared calibration, from the linear model, largest first.
    explained: how much of the boards' own mean errors that model predicts, at most 1.
    correlations: of each part's value with the rms error under the boards' own calibrations, by rank.
    significant: the size that luck gives any of them once in 20 sweeps. NaN with too few boards.
    """

    shares: dict[str, float]
    explained: float
    correlations: dict[str, float]
    significant: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Finding:
    """One point of the grid. `tallies` lacks "shared" if that calibration could not be made.

    limits: for each measure that its signal has.
    """

    point: Point
    limits: dict[Measure, float]
    boards: tuple[Board, ...]
    tallies: dict[Calibrated, Tally]
    sensitivity: Sensitivity | None
    blame: dict[Measure, Blame]


@dataclass(frozen=True, eq=False)
class Summary:
    """All that a sweep found out."""

    findings: tuple[Finding, ...]
    limits: Limits
    ideal: bool


def verdict(marks: Marks | None, limits: dict[Measure, float]) -> str:
    """The name of the count in a Tally that a board goes to."""
    if marks is None:
        return "failed"
    if marks.missed or marks.invented or not marks.found:
        return "miscounted"
    return "passed" if all(marks.errors[each].rms <= most for each, most in limits.items()) else "over"


def analyse(
    point: Point, boards: Sequence[Board], sensitivity: Sensitivity | None, limits: Limits, *, shared: bool
) -> Finding:
    most = limits.at(point.scenario.machine.time_scale)
    if point.scenario.signal.bandwidth:
        del most["time"]
    return Finding(
        point=point,
        limits=most,
        boards=tuple(boards),
        tallies={each: _tally(boards, each, most) for each in CALIBRATIONS if shared or each == "own"},
        sensitivity=sensitivity,
        blame={measure: _blame(boards, sensitivity, measure) for measure in most},
    )


def _measured(boards: Sequence[Board], calibrated: Calibrated) -> list[Board]:
    return [board for board in boards if calibrated in board.marks and board.marks[calibrated].found]


def _tally(boards: Sequence[Board], calibrated: Calibrated, limits: dict[Measure, float]) -> Tally:
    verdicts = [verdict(board.marks.get(calibrated), limits) for board in boards]
    marks = [board.marks[calibrated] for board in boards if calibrated in board.marks]
    return Tally(
        **{name: verdicts.count(name) for name in ("passed", "failed", "miscounted", "over")},
        flagged=sum(each.flagged > 0 for each in marks),
        rms={name: np.array([each.errors[name].rms for each in marks if each.found]) for name in limits},
    )


def _blame(boards: Sequence[Board], sensitivity: Sensitivity | None, measure: Measure) -> Blame:
    effects = {name: each[measure] for name, each in (sensitivity.effects if sensitivity else {}).items()}
    # Parts are drawn independently and alike within their tolerances, so their squares add.
    total = sum(effect.rms**2 for effect in effects.values())
    ranked = sorted(effects, key=lambda name: -effects[name].rms) if total else []
    # No slope predicts a board whose events were miscounted.
    shared = [
        board
        for board in _measured(boards, "shared")
        if not (board.marks["shared"].missed or board.marks["shared"].invented)
    ]
    means = np.array([board.marks["shared"].errors[measure].mean for board in shared])
    predicted = [sum(board.parts[name] * effects[name].mean for name in ranked) for board in shared]
    checkable = ranked and means.any()
    correlations, significant = _correlations(_measured(boards, "own"), measure)
    return Blame(
        shares={name: effects[name].rms ** 2 / total for name in ranked},
        explained=float(1 - np.sum((means - predicted) ** 2) / np.sum(means**2)) if checkable else math.nan,
        correlations=correlations,
        significant=significant,
    )


def _correlations(boards: list[Board], measure: Measure) -> tuple[dict[str, float], float]:
    """Spearman's, strongest first, and the threshold after Bonferroni's correction for the many parts."""
    errors = [board.marks["own"].errors[measure].rms for board in boards]
    if len(set(errors)) < LEAST_BOARDS_TO_CORRELATE or not (names := list(boards[0].parts)):
        return {}, math.nan
    table = np.array([[*(board.parts[name] for name in names)] for board in boards])
    ranks = np.column_stack([table, errors]).argsort(axis=0).argsort(axis=0)
    found = dict(zip(names, np.atleast_2d(np.corrcoef(ranks.T))[-1, :-1].tolist(), strict=True))
    freedom = len(boards) - 2
    t = float(stdtrit(freedom, 1 - RISK / (2 * len(names) * len(MEASURES))))
    return dict(sorted(found.items(), key=lambda item: -abs(item[1]))), t / math.sqrt(freedom + t**2)
