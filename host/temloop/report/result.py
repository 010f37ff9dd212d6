"""All that one run found out."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from temloop.calibration import Calibration
from temloop.decoder import Method
from temloop.link.statistics import LinkStatistics
from temloop.model.records import DecodedEvents, Events, Spikes, Waveform
from temloop.model.score import Score
from temloop.scenario import Scenario


class Errors(NamedTuple):
    """Root-mean-square errors: of time in T, and of amplitude as a fraction."""

    time: float
    amplitude: float


@dataclass(frozen=True, kw_only=True)
class Budget:
    """What each cause adds to the refined events' errors.

    bound: the Cramér-Rao bound for the timer and the noise together.
    timer, noise: the same bound for each alone.
    calibration: what the calibration says of itself.
    solver: measured on `solver_events` events by running ngspice again more finely. None if it wasn't.
    """

    bound: Errors
    timer: Errors
    noise: Errors
    calibration: Errors
    solver: Errors | None
    solver_events: int

    @property
    def shares(self) -> dict[str, Errors]:
        shares = {"timer": self.timer, "noise": self.noise, "calibration": self.calibration}
        return shares | ({"solver": self.solver} if self.solver else {})

    @property
    def total(self) -> Errors:
        return Errors(*(math.hypot(*column) for column in zip(*self.shares.values(), strict=True)))


@dataclass(frozen=True, eq=False)
class Outcome:
    """One method's events and their score, which is None with no truth; or else why it doesn't apply."""

    events: DecodedEvents | None
    score: Score | None = None
    refusal: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class RunResult:
    """The test has a `truth` or a `recording`. `budget` is None when there were no events.

    traces: the first few events at the input, and at each channel's filter and integrator or reference.
    """

    scenario: Scenario
    recording: Waveform | None
    truth: Events | None
    spikes: Spikes
    link: LinkStatistics
    traces: dict[str, Waveform]
    calibration: Calibration
    outcomes: dict[Method, Outcome]
    budget: Budget | None
    warnings: tuple[str, ...]

    @property
    def events(self) -> DecodedEvents:
        """The refined method's."""
        events = self.outcomes["refined"].events
        assert events is not None
        return events

    @property
    def score(self) -> Score | None:
        return self.outcomes["refined"].score
