"""All that one run found out."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from temloop.calibration import Calibration
from temloop.decoder import Method
from temloop.link.statistics import LinkStatistics
from temloop.model.records import DecodedEvents, DecodedWaveform, Events, Floats, Spikes, Waveform
from temloop.model.score import Score, WaveformScore, decibels
from temloop.scenario import Scenario


class Errors(NamedTuple):
    """Rms errors: of time in T, and of amplitude as a fraction. A waveform has only the second."""

    time: float
    amplitude: float


class Cause(NamedTuple):
    """What it adds to the errors, how that was found, and what would lessen it."""

    errors: Errors
    origin: str
    remedy: str


@dataclass(frozen=True, kw_only=True)
class Budget:
    """What each cause adds to the errors.

    bound: the Cramér-Rao bound of events, for the timer and all the noise together.
    gain_change: what the temperature adds to every amplitude, as a share. No cause includes it.
    """

    causes: dict[str, Cause]
    bound: Errors | None = None
    gain_change: float = 0.0

    @property
    def shares(self) -> dict[str, Errors]:
        return {name: cause.errors for name, cause in self.causes.items()}

    @property
    def total(self) -> Errors:
        return Errors(*(math.hypot(*column) for column in zip(*self.shares.values(), strict=True)))


class Tried(NamedTuple):
    """A uniform converter on each channel. Its `error` is infinite if it miscounts events."""

    sample_rate: float
    bits: int
    bits_per_second: float
    error: float
    does_as_well: bool


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The machine beside uniform converters. An `error` is of times in T, or a waveform's share."""

    spike_rate: float
    bits_a_spike: float
    error: float
    tried: tuple[Tried, ...]

    @property
    def bits_per_second(self) -> float:
        return self.spike_rate * self.bits_a_spike

    @property
    def cheapest(self) -> Tried | None:
        """Of those that do as well."""
        return min(
            (each for each in self.tried if each.does_as_well),
            key=lambda each: each.bits_per_second,
            default=None,
        )


@dataclass(frozen=True, eq=False)
class Outcome:
    """One method's events and their score, which is None with no truth; or else why it doesn't apply."""

    events: DecodedEvents | None
    score: Score | None = None
    refusal: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class RunResult:
    """What any run gives. `recording` is what was played, unless that was events.

    input_scale: the volts at a drawn board's input for each unit of the stimulus; None with no such board.
    traces: the test's start at the input, and at each channel's filter and inside its trigger.
    budget, uniform: None if there was nothing to work them out on.
    """

    scenario: Scenario
    recording: Waveform | None
    spikes: Spikes
    link: LinkStatistics
    traces: dict[str, Waveform]
    input_scale: float | None
    calibration: Calibration
    warnings: tuple[str, ...] = ()
    budget: Budget | None = None
    uniform: Comparison | None = None

    @property
    def measured(self) -> Errors | None:
        """Against a truth that is exact."""
        return None


@dataclass(frozen=True, eq=False, kw_only=True)
class WaveformResult(RunResult):
    """`score` is of the part between the silences. `in_file` is a recording's, in its own time and unit."""

    waveform: DecodedWaveform
    score: WaveformScore
    in_file: DecodedWaveform | None
    spike_rate: float

    @property
    def measured(self) -> Errors:
        return Errors(0.0, self.score.relative_error)

    @property
    def error(self) -> Floats:
        return self.score.errors

    @property
    def truth(self) -> Waveform:
        return self.score.truth

    @property
    def scored(self) -> DecodedWaveform:
        first, last = self.score.truth.time[[0, -1]]
        return self.waveform[(self.waveform.time >= first) & (self.waveform.time <= last)]

    @property
    def signal_to_error(self) -> float:
        return self.score.signal_to_error

    @property
    def effective_bits(self) -> float:
        """Of an ideal converter that spans the signal's peak both ways, and has the same error."""
        span = 2 * float(abs(self.score.truth.value).max())
        return decibels(self.score.error_rms * math.sqrt(12) / span) / decibels(0.5)

    @property
    def nyquist_rate(self) -> float:
        return 2 * self.scenario.signal.bandwidth


@dataclass(frozen=True, eq=False, kw_only=True)
class EventResult(RunResult):
    """A recording may have no `truth`. It has the events `in_samples`, and a score `against_samples`.

    within: how many seconds apart two events may be, and still be a pair.
    """

    truth: Events | None
    outcomes: dict[Method, Outcome]
    within: float
    in_samples: DecodedEvents | None = None
    against_samples: Score | None = None

    @property
    def events(self) -> DecodedEvents:
        """The refined method's."""
        events = self.outcomes["refined"].events
        assert events is not None
        return events

    @property
    def score(self) -> Score | None:
        return self.outcomes["refined"].score

    @property
    def measured(self) -> Errors | None:
        score = None if self.recording else self.score
        return Errors(score.time_rms, score.amplitude_rms) if score and score.found else None
