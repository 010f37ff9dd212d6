"""The scenario's [machine], [signal] and [noise] tables, and the model's records that they become."""

from collections.abc import Collection
from dataclasses import MISSING, fields
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from temloop.model.kernels import MOST_SAMPLES, ESpline, Kernel, Rational, Sampled
from temloop.model.machine import MOST_CHANNELS
from temloop.model.signal import MOST_BURST_SIZE, Pulse, PulseShape, SignalKind, Signs
from temloop.model.triggers import TRIGGERS, Trigger
from temloop.scenario.recording import RecordingSettings, read_recording, thinned
from temloop.scenario.values import NotNegative, Positive, Quantity, Table

# Each corner of a pulse costs ngspice several steps, every time it is played.
MOST_PULSE_CORNERS = 129


def _check_keys(table: Table, choice: str, needed: Collection[str], allowed: Collection[str] = ()) -> None:
    """Require the keys that go with the value of the key `choice`, and refuse those of other values."""
    chosen = f'{choice} = "{getattr(table, choice)}"'
    keys = [*needed, *allowed]
    for key in sorted(table.model_fields_set - {choice, *keys}):
        raise ValueError(f"{key} doesn't go with {chosen}, which takes {', '.join(keys)}")
    for key in needed:
        if getattr(table, key) is None:
            raise ValueError(f"{chosen} needs the key {key}")


class ChannelSettings(Table):
    kernel: Literal["e-spline", "b-spline", "rc", "samples"]
    support: Positive | None = None
    frequencies: tuple[Quantity, ...] = ()
    decay_rates: tuple[Quantity, ...] = ()
    degree: int | None = Field(default=None, ge=0)
    samples: tuple[Quantity, ...] | None = None
    recording: RecordingSettings | None = None
    derivative: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        needed = {
            "e-spline": ["support"],
            "b-spline": ["support", "degree"],
            "rc": ["decay_rates"],
            "samples": ["recording"] if self.recording else ["support", "samples"],
        }[self.kernel]
        exponents = ["frequencies", "decay_rates"] if self.kernel == "e-spline" else []
        _check_keys(self, "kernel", needed, [*exponents, "derivative"])
        if self.kernel in ("e-spline", "rc") and not (self.frequencies or self.decay_rates):
            raise ValueError(f'kernel = "{self.kernel}" needs {" or ".join(exponents or needed)}')
        return self

    def build(self) -> Kernel:
        derivative = self.derivative
        if self.recording:
            shape = thinned(read_recording(self.recording), MOST_SAMPLES)
            return Sampled(float(shape.time[-1]), tuple(shape.value), derivative=derivative)
        if self.support is None:
            return Rational(self.decay_rates, derivative=derivative)
        if self.samples is not None:
            return Sampled(self.support, self.samples, derivative=derivative)
        if self.degree is not None:
            return ESpline.b_spline(self.support, self.degree, derivative=derivative)
        return ESpline(
            self.support, frequencies=self.frequencies, decay_rates=self.decay_rates, derivative=derivative
        )


class ReferenceSettings(Table):
    amplitude: Positive
    frequency: Positive
    phase: Quantity = 0.0


class MachineSettings(Table):
    """With no `channels` there is one, with no filter. The other keys are the trigger's."""

    encoder: Literal[tuple(TRIGGERS)]  # type: ignore[valid-type]
    channels: tuple[ChannelSettings, ...] = Field(default=(), max_length=MOST_CHANNELS)
    threshold: Positive | None = None
    negative_threshold: Positive | None = None
    step: Positive | None = None
    negative_step: Positive | None = None
    bias: NotNegative | None = None
    dead_time: NotNegative = 0.0
    leak: NotNegative = 0.0
    offset: Quantity = 0.0
    drift: Quantity = 0.0
    kick: Quantity = 0.0
    residue: Quantity = 0.0
    reference: ReferenceSettings | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        # The values of a reference stand in a table of their own.
        own = fields(TRIGGERS[self.encoder])  # type: ignore[arg-type]
        keys = {
            each.name if each.name in type(self).model_fields else "reference": each for each in own[::-1]
        }
        needed = [key for key, each in keys.items() if each.default is MISSING][::-1]
        _check_keys(
            self, "encoder", needed, [*(key for key in list(keys)[::-1] if key not in needed), "channels"]
        )
        return self

    def trigger(self) -> Trigger:
        given = {
            key: getattr(self, key) for key in self.model_fields_set - {"encoder", "channels", "reference"}
        }
        return TRIGGERS[self.encoder](**given, **dict(self.reference or {}))


class PulseSettings(Table):
    shape: PulseShape
    width: Positive | None = None
    samples: tuple[Quantity, ...] | None = None
    recording: RecordingSettings | None = None
    origin: NotNegative | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        sampled = ["recording"] if self.recording else ["width", "samples"]
        _check_keys(self, "shape", *((sampled, ["origin"]) if self.shape == "sampled" else (["width"],)))
        return self

    def build(self) -> Pulse:
        if self.recording:
            shape = thinned(read_recording(self.recording), MOST_PULSE_CORNERS)
            return Pulse("sampled", float(shape.time[-1]), samples=tuple(shape.value), origin=self.origin)
        assert self.width
        return Pulse(self.shape, self.width, samples=self.samples or (), origin=self.origin)


class SignalSettings(Table):
    kind: SignalKind = "diracs"
    pulse: PulseSettings | None = None
    burst_size: int = Field(default=1, ge=1, le=MOST_BURST_SIZE)
    burst_span: NotNegative = 0.0
    signs: Signs = "both"
    least_spacing: NotNegative = 0.0
    least_amplitude: NotNegative = 0.0
    bandwidth: NotNegative = 0.0
    variation: NotNegative = 0.0
    usual_amplitude: NotNegative = 0.0
    background: NotNegative = 0.0
    other_pulses: tuple[PulseSettings, ...] = ()
    known_pulse: PulseSettings | None = None


class NoiseSettings(Table):
    """`recorded` is input noise that the signal holds already: the decoder expects it; nothing adds it.

    So are `wander`, its baseline's random walk in a second, and `shape`, the share by which pulses differ.
    """

    input: NotNegative = 0.0
    comparator: NotNegative = 0.0
    timing: NotNegative = 0.0
    recorded: NotNegative = 0.0
    wander: NotNegative = 0.0
    shape: Annotated[Quantity, Field(ge=0, lt=0.2)] = 0.0
