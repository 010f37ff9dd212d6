"""What a calibration holds, and how it is put to use."""

import math
from dataclasses import dataclass, field, replace

from temloop.model.conditions import Conditions
from temloop.model.errors import InputError
from temloop.model.machine import Machine, noise_kernels
from temloop.model.signal import DIRACS, Signal

# A pulse this short, in T, passes nearly all that the filter does.
SHORT_PULSE = 0.25


@dataclass(frozen=True, kw_only=True)
class Quality:
    """How well events that were left out of the fit are decoded: in seconds, and as a fraction.

    `clock_offset` is what the mcu's clock read at the generator's time 0, or 0 if they agree.
    `conditions` are the hum, drifts and faulty spikes that were set apart from the machine.
    A machine that was not `fitted` is a scenario's own, and has no held-out errors.
    """

    fitted: bool = True
    held_out_time_rms: float = math.nan
    held_out_amplitude_rms: float = math.nan
    events: int
    spikes: int
    clock_offset: float = 0.0
    conditions: Conditions = field(default=Conditions())
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Calibration:
    """A measured machine. Each of its kernels is the response to one known event of amplitude 1.

    `signal` is the known events' class and `nominal` the machine as designed, where they were given.
    """

    machine: Machine
    quality: Quality
    signal: Signal | None = field(default=None, kw_only=True)
    nominal: Machine | None = field(default=None, kw_only=True)

    def setup(self, signal: Signal | None = None, method: str = "refined") -> tuple[Machine, Signal]:
        """The machine and the signal class to hand to the decoder or the encoder.

        The method `ideal` gets the nominal machine. Fails if `signal` has another shape than the known
        events, unless those were Diracs.
        """
        signal = signal or self.signal or DIRACS
        if method == "ideal":
            if self.nominal is None:
                raise InputError(
                    "the ideal method needs the nominal machine: give a scenario with a [machine]"
                )
            return replace(self.nominal, clock_error=self.machine.clock_error), signal
        known = (self.signal or signal).as_known
        if signal.bandwidth and (known.kind == "diracs" or known.bandwidth >= signal.bandwidth):
            return self.machine, signal
        if signal.variation and signal.pulse and known.pulse:
            # The kernels hold the known pulse, and the decoder works out the response to any other.
            machine = replace(self.machine, noise_kernels=noise_kernels(self.nominal) if self.nominal else ())
            held = {"other_pulses": signal.pulses, "known_pulse": known.pulse}
            return machine, replace(signal, kind="diracs", pulse=None, **held)  # type: ignore[arg-type]
        if (known.kind, known.pulse, known.bandwidth) == (signal.kind, signal.pulse, signal.bandwidth):
            as_diracs = replace(signal, kind="diracs", pulse=None, known_pulse=signal.pulse)
            return self._with_noise_kernels(), as_diracs
        if (known.kind, signal.kind) == ("diracs", "pulses"):
            # The calibrated range is of areas, and these events are stated by their peaks.
            seen, area = self.machine.validity, signal.area
            validity = replace(
                seen, least_amplitude=seen.least_amplitude / area, most_amplitude=seen.most_amplitude / area
            )
            return replace(self.machine, validity=validity), signal
        raise InputError(
            f"the calibration's known {'waveform was' if known.bandwidth else 'events were'} "
            f"{_named(known)}, but the signal is {_named(signal)}: calibrate with a known signal of the same "
            "shape"
        )

    def _with_noise_kernels(self) -> Machine:
        """Input noise meets the filter alone, and a calibrated kernel holds the known pulse too.

        That matters little for a short pulse, where the measured kernel is the better guess at the filter.
        """
        machine, nominal, pulse = self.machine, self.nominal, self.signal and self.signal.pulse
        if not (nominal and pulse and machine.noise.input and pulse.width > SHORT_PULSE * nominal.time_scale):
            return machine
        assert self.signal
        noise = replace(machine.noise, input=machine.noise.input * self.signal.area)
        return replace(machine, noise=noise, noise_kernels=noise_kernels(nominal))


def _named(signal: Signal) -> str:
    if signal.bandwidth:
        return f"bandlimited to {signal.bandwidth:g} Hz"
    return f"{signal.pulse.shape} pulses {signal.pulse.width:g} s wide" if signal.pulse else signal.kind
