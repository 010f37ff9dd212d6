"""Known events as a known input."""

from collections.abc import Callable

import numpy as np

from temloop.calibration import spline_stages as stages
from temloop.calibration.alignment import (
    Alignment,
    align_events,
    highest_lobe,
    mean_output,
    rough_lobe,
    usual_spacing,
)
from temloop.calibration.known import HeldOut, KnownInput
from temloop.calibration.limits import check_sizes
from temloop.calibration.regression import Problem
from temloop.calibration.spline_basis import SplineBasis, padded
from temloop.calibration.spline_stages import SplineFit
from temloop.calibration.validation import USELESS, folds
from temloop.decoder import decode_events
from temloop.equations.rows import Rows
from temloop.model.errors import InputError
from temloop.model.kernels import Fitted
from temloop.model.machine import RANGE_MARGIN, Machine, Validity
from temloop.model.records import Events, Floats, Mask, Spikes, Waveform
from temloop.model.signal import DIRACS, Signal

ADVISED_EVENTS = 20
LEAST_SIZE_RATIO = 1.2
# In place of RANGE_MARGIN, if the known events were all alike.
ALIKE_RANGE_MARGIN = 1.02
# Spacings that differ by under this share are a generator's period.
EVEN = 0.01
LEAST_IMPULSE_SAMPLES, COARSE_LAGS = 8, 12
# A pulse is under way when this share of its area has passed.
LEAD_FRACTION = 0.01
# A response whose area is under this share of its magnitude's has none.
NO_AREA = 0.02
# The decoder needs four rows of an event to check it, and the smallest events fire fewer than the mean.
LEAST_SPIKES_AN_EVENT = 6
EQUAL_AND_EVEN = (
    "the known pulses are all equal and evenly spaced, as a function generator gives them, so they show too "
    "little of the response to decode other sizes: vary their sizes twofold, as `temloop stimulus` does"
)
OVERLAPPING = "most known events begin within the last one's response: space them over {:.2g} s apart"
TOO_ALIKE = (
    "the known events are too alike (sizes {:.4g} to {:.4g}) to tell the dead time from the kernel, so other "
    "sizes will be flagged: vary them twofold"
)


class KnownEvents(KnownInput[SplineBasis]):
    not_theirs = "the known events don't belong to these spikes"
    onset_error = "up to a fraction of the kernel's rise time"
    pieces_name = "known events"

    def __init__(
        self, events: Events, nominal: Machine | None, signal: Signal | None, impulse: Waveform | None
    ) -> None:
        check_sizes(len(events), with_impulse=impulse is not None)
        time, size = events.time, np.abs(events.amplitude)
        if not (np.isfinite([time, size]).all() and (np.diff(time) > 0).all() and size.all()):
            raise InputError(
                "known events need finite times that increase, and finite amplitudes other than 0"
            )
        self._events, self._nominal, self._impulse = events, nominal, _centred(impulse)
        self.signal = DIRACS if signal and signal.bandwidth else signal
        self.times, self.sizes, self.spacing = time, events.amplitude, usual_spacing(events)
        self.warnings = []
        if len(events) < ADVISED_EVENTS and impulse is None:
            self.warnings.append(f"{len(events)} known events are too few for full accuracy: 48 is usual")
        if size.max() < LEAST_SIZE_RATIO * size.min():
            even = np.ptp(np.diff(time)) < EVEN * self.spacing
            self.monotony = (EQUAL_AND_EVEN if even else TOO_ALIKE).format(size.min(), size.max())
        if len(np.unique(np.sign(events.amplitude))) == 1 and not (signal and signal.signs != "both"):
            self.warnings.append(
                "the known events all have one sign, so events of the other sign will be flagged"
            )

    def align(self, rows: Rows, stated_offset: float | None) -> Alignment:
        pulse = self.signal and self.signal.pulse
        lead = pulse.outline().time_of_fraction(LEAD_FRACTION) if pulse else 0.0
        return align_events(rows, self._events, stated_offset, lead)

    def coarse_fit(self, rows: Rows, alignment: Alignment) -> tuple[Floats, Floats]:
        lobe, since = rough_lobe(rows, self._events, alignment), self.times - self.times[0]
        lags = lobe.peak + np.linspace(-1.5, 1.5, COARSE_LAGS + 1) * lobe.width
        seen = mean_output(rows, alignment.first + since[:, None] * (1 + alignment.clock_error) + lags)
        return seen.ravel(), np.outer(self.sizes, self.sizes @ seen / (self.sizes @ self.sizes)).ravel()

    def first_fit(self, problem: Problem, alignment: Alignment, channel: int) -> SplineFit:
        return stages.first_fit(problem, self._events, alignment, self.signal, self._impulse)

    def finished(self, fit: SplineFit, alignment: Alignment) -> SplineFit:
        return stages.finished(fit, start_known=self.signal is not None and alignment.same_clock)

    def with_noise(self, fit: SplineFit, residual: Floats) -> SplineFit:
        return fit.with_noise(residual, smooth=True)

    def onset(self, fit: SplineFit) -> float:
        return stages.onset(fit)

    def kernel(self, fit: SplineFit, channel: int, coefficients: Floats, delay: float) -> Fitted:
        scale = self._nominal.channels[channel].kernel.time_scale if self._nominal else float(fit.basis.width)
        leak = fit.guess.faults.leak
        coefficients = padded(coefficients) * np.exp(leak * delay)
        return Fitted(tuple(fit.basis.knots + delay), tuple(coefficients), leak, scale)

    def peak(self, fit: SplineFit) -> float:
        return float(np.abs(stages.outline(fit)[1]).max() * np.abs(self.sizes).mean())

    def passes_dc(self, fit: SplineFit) -> bool:
        shape = self.kernel(fit, 0, fit.guess.coefficients, 0.0).shape()
        return bool(abs(shape.integral()[1]) >= NO_AREA * shape.magnitude)

    def lack_of_spikes(self, rows: Rows) -> str:
        each = len(rows) / len(self._events)
        lack = f"{each:.2g} for each known event, where {LEAST_SPIKES_AN_EVENT} is the least and 20 is usual"
        return lack * (each < LEAST_SPIKES_AN_EVENT)

    def beyond_the_basis(self, fit: SplineFit) -> str:
        return OVERLAPPING.format(fit.basis.lobe.end) * bool(self.spacing < fit.basis.lobe.end)

    def decoded_again(
        self, spikes: Spikes, offset: float, fit: SplineFit, without: Callable[[int], Machine]
    ) -> HeldOut:
        time, count = self.times + offset, len(self.times)
        figures, trusted = np.full((4, count), np.nan), np.zeros(count, bool)
        for index, fold in enumerate(folds(count)):
            machine = without(index)
            # Enough spikes for the fold's last event, and for any that overlap it.
            end = (time[min(fold[-1] + 4, count - 1)] + 50 * machine.time_scale) * (1 + machine.clock_error)
            found = decode_events(spikes[spikes.time < end], machine)
            owners = np.searchsorted((time[1:] + time[:-1]) / 2, found.time)
            for event in fold if len(found) else ():
                nearest = (apart := np.abs(found.time - time[event])).argmin()
                late, size = found.time[nearest] - time[event], self.sizes[event]
                fixed = found.amplitude_std[nearest] < USELESS * abs(found.amplitude[nearest])
                status = found.status[nearest]
                if fixed and abs(late) < machine.time_scale / 2 and status not in ("gap", "few-spikes"):
                    deviations = found.time_std[nearest], found.amplitude_std[nearest] / abs(size)
                    trusted[event] = status == "ok"
                    # An `uncertain` event may have come back in pieces, whose sum tells of the calibration.
                    pieces = (owners == event) & (apart < machine.time_scale / 2) & (status == "uncertain")
                    pieces[nearest] = True
                    figures[:, event] = late, found.amplitude[pieces].sum() / size - 1, *deviations
        return HeldOut(np.arange(count), *figures, trusted=trusted)  # type: ignore[misc]

    def validity(self, fits: list[SplineFit], used: Mask, delay: float) -> Validity:
        sizes = np.abs(self.sizes[used])
        least, most = float(sizes.min()), float(sizes.max())
        margin = RANGE_MARGIN if most - least > (RANGE_MARGIN - 1) * least else ALIKE_RANGE_MARGIN
        largest_left_out = most < np.abs(self.sizes).max()
        first_seen = max(map(stages.first_seen, fits)) + delay
        return Validity(
            least_amplitude=least / margin,
            most_amplitude=most if largest_left_out else most * margin,
            sign=int(np.sign(self.sizes[used]).mean()),
            first_seen_lag=float(max(first_seen, 0.0)),
        )


def _centred(impulse: Waveform | None) -> Waveform | None:
    """Without its baseline, and with its peak at time 0."""
    if impulse is None:
        return None
    value = impulse.value - np.median(impulse.value[: 1 + len(impulse) // 50])
    if not (len(impulse) > LEAST_IMPULSE_SAMPLES and value.any()):
        raise InputError("the impulse response is flat, or has too few samples")
    return Waveform(impulse.time - highest_lobe(impulse.time, value).peak, value / np.abs(value).max())
