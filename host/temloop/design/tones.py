"""Take steady tones, such as hum, out of a recording, so that its events' shapes are learned without them."""

import numpy as np
from scipy import fft, optimize

from temloop.design.edges import deviation, slope_of
from temloop.model.records import Floats

MOST_TONES, LEAST_CYCLES = 4, 20
# Without a tone, the quiet parts' slope is at most this share as large. Without a harmonic it is larger.
QUIETER = 0.85
# Pulses with no quiet between them have harmonics, of at least this share of their strongest.
HARMONIC = 0.15
# In samples: the smoothings of the slope, one of which shows a tone above the white noise.
WIDTHS = 0.6, 2.0, 6.0, 20.0


def without_tones(value: Floats) -> Floats:
    for width in (each for each in WIDTHS if LEAST_CYCLES * each < len(value) / 10):
        for _ in range(MOST_TONES):
            slope = slope_of(value, width)
            smooth, spectrum = np.abs(
                fft.rfft(np.array([slope, np.gradient(value)]) * np.hanning(len(value)))
            )
            line = LEAST_CYCLES + int(smooth[LEAST_CYCLES:].argmax())
            kin = [
                spectrum[int(0.97 * near) : int(1.03 * near) + 2].max(initial=0.0)
                for near in (line / 2, 2 * line)
            ]
            left = value - _tone(value, line)
            # A beat's rate wavers, which spreads its line.
            beside = np.delete(
                spectrum[line - LEAST_CYCLES : line + LEAST_CYCLES], np.arange(-3, 4) + LEAST_CYCLES
            )
            if max(*kin, beside.max()) > HARMONIC * spectrum[line] or not deviation(
                slope_of(left, width)
            ) < QUIETER * deviation(slope):
                break
            value = left
    return value


def _tone(value: Floats, line: int) -> Floats:
    """The one within a line of this that holds the most."""
    angles, window = 2 * np.pi * np.arange(len(value)) / len(value), np.hanning(len(value))
    weighted = (value - value.mean()) * window / window.sum()

    def size(cycles: float) -> complex:
        return complex(2 * weighted @ np.exp(-1j * cycles * angles))

    best = optimize.minimize_scalar(lambda each: -abs(size(line + each)), bounds=(-1, 1)).x + line
    return np.asarray((size(best) * np.exp(1j * best * angles)).real)
