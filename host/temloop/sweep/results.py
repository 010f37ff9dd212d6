"""What a sweep saves. A `point` is an index into the grid, and a `failure` is empty on success."""

from dataclasses import dataclass, field
from typing import Literal, Self

import numpy as np

from temloop.model.records import Floats
from temloop.model.score import Score, WaveformScore

# A board is decoded with its own calibration, and with the one that all boards share.
Calibrated = Literal["own", "shared"]
Measure = Literal["time", "amplitude"]


def gain_error(errors: Floats, truth: Floats) -> float:
    return float(errors @ truth / (truth @ truth))


@dataclass(frozen=True, kw_only=True)
class Spread:
    """One board's errors over its found events. `coverage` is the share inside their 95 % intervals."""

    rms: float
    mean: float
    worst: float
    coverage: float


@dataclass(frozen=True, kw_only=True)
class Marks:
    """A Score in brief. Time is in T and amplitude is a fraction; `errors` is empty if nothing was found."""

    found: int
    missed: int
    invented: int
    flagged: int
    errors: dict[Measure, Spread]

    @classmethod
    def of_waveform(cls, score: WaveformScore) -> Self:
        """Its samples are what is found. Errors are shares of its rms, and the mean one is its gain's."""
        worst = float(np.abs(score.errors).max()) * score.relative_error / (score.error_rms or 1.0)
        spread = Spread(
            rms=score.relative_error,
            mean=gain_error(score.errors, score.truth.value),
            worst=worst,
            coverage=score.coverage,
        )
        return cls(found=len(score.errors), missed=0, invented=0, flagged=0, errors={"amplitude": spread})

    @classmethod
    def of(cls, score: Score) -> Self:
        errors: dict[Measure, Spread] = {}
        if score.found:
            for measure, each, rms, coverage in (
                ("time", score.time_errors, score.time_rms, score.coverage[0]),
                ("amplitude", score.amplitude_errors, score.amplitude_rms, score.coverage[1]),
            ):
                mean, worst = float(each.mean()), float(np.abs(each).max())
                errors[measure] = Spread(rms=rms, mean=mean, worst=worst, coverage=coverage)  # type: ignore[index]
        counts = {name: getattr(score, name) for name in ("found", "missed", "invented", "flagged")}
        return cls(**counts, errors=errors)


@dataclass(frozen=True, kw_only=True)
class Board:
    """`parts` gives where each part fell in its tolerance, from −1 to 1.

    A board whose own calibration failed may still have marks with the shared one.
    """

    kind: Literal["board"] = "board"
    point: int
    seed: int
    failure: str = ""
    marks: dict[Calibrated, Marks] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    parts: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Reference:
    """The shared calibration, as a calibration file's text: that of a board with exact parts."""

    kind: Literal["reference"] = "reference"
    point: int
    failure: str = ""
    calibration: str = ""


@dataclass(frozen=True, kw_only=True)
class Effect:
    """What one part at the top of its tolerance does to the events' errors: their rms and their mean."""

    rms: float
    mean: float


@dataclass(frozen=True, kw_only=True)
class Sensitivity:
    """Each part's effect under the shared calibration."""

    kind: Literal["sensitivity"] = "sensitivity"
    point: int
    failure: str = ""
    effects: dict[str, dict[Measure, Effect]] = field(default_factory=dict)


Result = Board | Reference | Sensitivity
