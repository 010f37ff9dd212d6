"""A machine is a list of channels, each a kernel and a trigger. A calibration is one with measured values."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from temloop.model.checks import require_finite, require_not_negative, require_types, store_numbers
from temloop.model.errors import InputError
from temloop.model.kernels import Fitted, InBand, Kernel, Sampled, Unfiltered
from temloop.model.noise import Noise
from temloop.model.triggers import Trigger

MOST_CHANNELS = 16
NOISE_VALUES_PER_T = 64
# Events this far outside a calibration's known sizes still count as calibrated.
RANGE_MARGIN = 1.15


@dataclass(frozen=True)
class Channel:
    """With a `distortion` of (a, b), the filter's output y reaches the trigger as y + a·y² + b·y³.

    A calibration measures that, and it is applied to each spike's mean drive, but see `bends_its_level`.
    `kernel_errors` are the covariance of a calibrated kernel's coefficients: independent errors of them,
    each of one deviation.
    """

    kernel: Kernel
    trigger: Trigger
    distortion: tuple[float, ...] = field(default=(0.0, 0.0), kw_only=True)
    kernel_errors: tuple[tuple[float, ...], ...] = field(default=(), kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise InputError(
                f"kernel must be ESpline, Rational, Sampled or Unfiltered, not {type(self.kernel).__name__}. "
                "For a function h, use Sampled(support, h(np.linspace(0, support, 500)))"
            )
        require_types(trigger=(self.trigger, Trigger))
        store_numbers(self, "distortion")
        if len(self.distortion) != 2:
            raise InputError(f"distortion must hold two numbers, not {len(self.distortion)}")
        if any(len(each) != len(getattr(self.kernel, "coefficients", ())) for each in self.kernel_errors):
            object.__setattr__(self, "kernel_errors", ())  # they belong to a kernel that has been replaced

    @property
    def bends_its_level(self) -> bool:
        """A trigger that follows a level is driven by its slope. Only a known waveform shows the level."""
        return any(self.distortion) and self.trigger.follows_level and isinstance(self.kernel, InBand)

    def description(self) -> dict[str, str]:
        bend = {"distortion": "y {:+.3g} y^2 {:+.3g} y^3".format(*self.distortion)}
        return self.trigger.description() | (bend if any(self.distortion) else {})

    def error_kernels(self) -> list[Kernel]:
        kernel = self.kernel
        if not isinstance(kernel, Fitted | InBand):
            return []
        return [replace(kernel, coefficients=each) for each in self.kernel_errors if any(each)]


@dataclass(frozen=True, kw_only=True)
class Validity:
    """How far a calibration can be trusted: the error it adds to an event, and the sizes that it saw.

    `clock_std` is the deviation of the clock error. `sign` is that of all the known events, or 0.
    Hardly a spike came sooner after its event than `first_seen_lag`, so the kernel is a guess there.
    `shape_std` is the smooth error that the responses had, as a fraction.
    `hummed` is whether hum is to be expected.
    `gain_std` is how far the gain may have moved since, as a fraction that all events share. Spikes can't
    show that, so it is stated, not measured.
    `steady` is whether the time constants are known to be exact, as only a simulation's are.
    """

    time_std: float = 0.0
    relative_amplitude_std: float = 0.0
    clock_std: float = 0.0
    sign: int = 0
    first_seen_lag: float = 0.0
    least_amplitude: float = 0.0
    most_amplitude: float = math.inf
    shape_std: float = 0.0
    hummed: bool = False
    gain_std: float = 0.0
    steady: bool = False

    def __post_init__(self) -> None:
        sizes = vars(self) | {"sign": abs(self.sign)}
        require_not_negative(**{name: value for name, value in sizes.items() if value != math.inf})


@dataclass(frozen=True)
class Machine:
    """The timer reads 1 + `clock_error` seconds in each true second.

    `noise_kernels` are the filters that input noise meets, if the channels' kernels hold a pulse too.
    `input_level` is the waveform's value that the channels take as 0, as on a single supply.
    """

    channels: tuple[Channel, ...]
    noise: Noise = field(default=Noise(), kw_only=True)
    clock_error: float = field(default=0.0, kw_only=True)
    validity: Validity = field(default=Validity(), kw_only=True)
    noise_kernels: tuple[Kernel, ...] = field(default=(), kw_only=True)
    input_level: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        given = self.channels if isinstance(self.channels, Iterable) else [self.channels]
        object.__setattr__(self, "channels", tuple(given))
        for each in self.channels:
            require_types(channel=(each, Channel), noise=(self.noise, Noise))
        if not 1 <= len(self.channels) <= MOST_CHANNELS:
            raise InputError(f"a machine needs 1 to {MOST_CHANNELS} channels, not {len(self.channels)}")
        require_finite(input_level=self.input_level)
        if not abs(self.clock_error) < 0.5:
            raise InputError(f"clock_error is a small fraction, not {self.clock_error:g}")

    @property
    def time_scale(self) -> float:
        """T: the shortest of the kernels' time scales."""
        return min(channel.kernel.time_scale for channel in self.channels)


def noise_kernels(machine: Machine) -> tuple[Kernel, ...]:
    """The filters that input noise meets. With none, it is as wide as the model's samples of it."""
    kernels = machine.noise_kernels or tuple(channel.kernel for channel in machine.channels)
    narrow = 2 * machine.time_scale / NOISE_VALUES_PER_T
    return tuple(
        Sampled(narrow, (0.0, 2 / narrow, 0.0)) if isinstance(kernel, Unfiltered) else kernel
        for kernel in kernels
    )
