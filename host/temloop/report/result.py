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


class Cause(NamedTuple):
    """What it adds to the errors, how that was found, and what would lessen it."""

    errors: Errors
    origin: str
    remedy: str


@dataclass(frozen=True, kw_only=True)
class Budget:
    """What each cause adds to the refined events' errors.

    bound: the Cramér-Rao bound for the timer and all the noise together.
    gain_change: what the temperature adds to every amplitude, as a share. No cause includes it.
    """

    bound: Errors
    causes: dict[str, Cause]
    gain_change: float

    @property
    def shares(self) -> dict[str, Errors]:
        return {name: cause.errors for name, cause in self.causes.items()}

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
