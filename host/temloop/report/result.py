"""All that one run found out."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from temloop.calibration import Calibration
from temloop.decoder import Method
from temloop.link.statistics import LinkStatistics
from temloop.model.records import DecodedEvents, DecodedWaveform, Events, Floats, Spikes, Waveform
from temloop.model.score import Score, decibels, rms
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
class Bench:
    """What any run gives. `recording` is what was played, unless that was events.

    input_scale: the volts at a drawn board's input for each unit of the stimulus; None with no such board.
    traces: the test's start at the input, and at each channel's filter and inside its trigger.
    """

    scenario: Scenario
    recording: Waveform | None
    spikes: Spikes
    link: LinkStatistics
    traces: dict[str, Waveform]
    input_scale: float | None
    calibration: Calibration
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class WaveformResult(Bench):
    """`scored` is the part of `waveform` between the silences, and `truth` what was played at its times.

    in_file: a recording's, in its own time and unit.
    causes: each one's error is of the amplitude, as a share of the signal's rms.
    """

    waveform: DecodedWaveform
    scored: DecodedWaveform
    truth: Waveform
    in_file: DecodedWaveform | None
    spike_rate: float
    causes: dict[str, Cause]

    @property
    def error(self) -> Floats:
        return self.scored.value - self.truth.value

    @property
    def signal_to_error(self) -> float:
        return decibels(rms(self.error) / rms(self.truth.value))

    @property
    def effective_bits(self) -> float:
        """Of an ideal converter that spans the signal's peak both ways, and has the same error."""
        return decibels(
            rms(self.error) * math.sqrt(12) / (2 * float(abs(self.truth.value).max()))
        ) / decibels(0.5)

    @property
    def nyquist_rate(self) -> float:
        return 2 * self.scenario.signal.bandwidth


@dataclass(frozen=True, eq=False, kw_only=True)
class RunResult(Bench):
    """Of events. A recording may have no `truth`, and `budget` is None when there were no events."""

    truth: Events | None
    outcomes: dict[Method, Outcome]
    budget: Budget | None

    @property
    def events(self) -> DecodedEvents:
        """The refined method's."""
        events = self.outcomes["refined"].events
        assert events is not None
        return events

    @property
    def score(self) -> Score | None:
        return self.outcomes["refined"].score
