"""What a user knows before a machine is chosen."""

import math
from dataclasses import dataclass, field

from temloop.model.checks import require_positive
from temloop.model.errors import InputError
from temloop.model.signal import DIRACS, Signal
from temloop.model.triggers import TRIGGERS, IntegrateAndFire
from temloop.scenario.mcu import McuSettings

# Far beyond real use, and near enough that a kernel's powers of T stay within a float.
TIMES = (1e-12, 1e6)
AMPLITUDES = (1e-30, 1e30)
# At 12 Mbaud. Known events are a little larger and closer than the test's, and frames aren't all full.
FASTEST_SPIKE_RATE, RATE_MARGIN = 340e3, 1.3


def trigger_title(encoder: str, biased: bool) -> str:
    if encoder not in TRIGGERS:
        raise InputError(f"the encoder must be {' or '.join(TRIGGERS)}, not {encoder!r}")
    if biased and encoder != IntegrateAndFire.name:
        raise InputError(f"only integrate-and-fire comes with or without a bias, and {encoder} does not")
    return "biased " * biased + encoder


@dataclass(frozen=True, kw_only=True)
class Requirements:
    """Amplitudes are magnitudes. `least_spacing` is from the last event of a burst to the next one's first.

    most_channels: by default as many as the mcu has.
    biased: whether integrate-and-fire has a bias.
    on_a_bench: whether it is for a real board, whose spikes a USB serial adapter must carry without end.
    proven: whether a pulse or a burst must end before the first spike, which only the paper's method needs.
    """

    least_amplitude: float
    most_amplitude: float
    least_spacing: float
    signal: Signal = DIRACS
    encoder: str = IntegrateAndFire.name
    board: McuSettings = field(default_factory=McuSettings)
    most_channels: int | None = None
    biased: bool = False
    on_a_bench: bool = False
    proven: bool = True

    def __post_init__(self) -> None:
        signal = self.signal
        amplitudes = {"the least amplitude": self.least_amplitude, "the most amplitude": self.most_amplitude}
        times = {"the spacing": self.least_spacing}
        if signal.burst_size > 1:
            times["the burst span"] = signal.burst_span
        if signal.pulse:
            times["the pulse width"] = signal.pulse.width
        for values, (least, most) in ((amplitudes, AMPLITUDES), (times, TIMES)):
            require_positive(**values)
            for name, value in values.items():
                if not least <= value <= most:
                    raise InputError(f"{name} must be from {least:g} to {most:g}, not {value:g}")
        if self.least_amplitude > self.most_amplitude:
            raise InputError(
                f"the least amplitude, {self.least_amplitude:g}, is above the most, {self.most_amplitude:g}"
            )
        if signal.burst_size == 1 and signal.burst_span:
            raise InputError("a burst span needs a burst size above 1")
        trigger_title(self.encoder, self.biased)
        if self.most_channels is not None and not 1 <= self.most_channels <= self.board.channels:
            raise InputError(
                f"the channels must number 1 to {self.board.channels} on this board, not {self.most_channels}"
            )

        if signal.bandwidth:
            raise InputError(
                "these are requirements on events; `design_for_waveform` takes a bandlimited signal"
            )

    @property
    def most_spike_rate(self) -> float:
        """Over all channels, without end."""
        carried = min(self.board.max_rate or math.inf, FASTEST_SPIKE_RATE) / RATE_MARGIN
        return carried if self.on_a_bench else math.inf

    @property
    def trigger(self) -> str:
        return trigger_title(self.encoder, self.biased)

    @property
    def channels(self) -> int:
        return min(self.signal.burst_size, self.most_channels or self.board.channels)

    @property
    def order(self) -> int:
        """Each event of a burst needs two exponents, and the channels share them."""
        return 2 * -(-self.signal.burst_size // self.channels)
