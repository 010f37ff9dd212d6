"""The scenario's [stimulus] and [calibration] tables: the test signal, and the known events."""

from typing import Literal, Self

from pydantic import Field, model_validator

from temloop.model.signal import MOST_BURST_SIZE
from temloop.scenario.recording import RecordingSettings
from temloop.scenario.values import File, Positive, Range, Table

MOST_EVENTS = 2_000_000
MOST_KNOWN_EVENTS = 10_000

Signs = Literal["both", "mixed", "positive", "negative"]


class CalibrationSettings(Table):
    """Single events, drawn or read from the table `events`. Ranges left out follow the test's.

    For a bandlimited signal, noise that lasts for `duration` and peaks at the top of `amplitude`.
    """

    count: int = Field(default=48, ge=1, le=MOST_KNOWN_EVENTS)
    amplitude: Range | None = None
    spacing: Range | None = None
    signs: Signs = "both"
    events: File | None = None
    duration: Positive | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        for source in {"events", "recording"} & self.model_fields_set:
            if keys := sorted(self.model_fields_set - {source, "edge", "truth"}):
                raise ValueError(
                    f"{keys[0]} has no effect with {source}, which gives the whole signal: "
                    f"remove {', '.join(keys)}"
                )
        return self


class StimulusSettings(CalibrationSettings):
    """`count` bursts with `spacing` between them, or the table `events`, or a recording.

    With signs = "both" the events of a burst share one sign; with "mixed" each has its own.
    arrivals: with "poisson", the gaps are exponential, with the middle of `spacing` as their mean.
    edge: how long the generator takes over a jump, and half the base of the triangle that plays a Dirac.
    """

    count: int = Field(default=12, ge=1, le=MOST_EVENTS)
    burst_size: int | None = Field(default=None, ge=1, le=MOST_BURST_SIZE)
    burst_spacing: Range | None = None
    arrivals: Literal["spaced", "poisson"] = "spaced"
    edge: Positive | None = None
    recording: RecordingSettings | None = None
    truth: File | None = None

    @model_validator(mode="after")
    def _truth_of_a_recording(self) -> Self:
        if self.truth and not self.recording:
            raise ValueError("truth lists the events in a recording, so it needs [stimulus.recording]")
        return self
