"""The response to a known waveform: the nominal filter's, times the series of an `InBand` kernel."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from temloop.calibration.basis import Basis, Slopes
from temloop.equations.rows import Rows
from temloop.model.kernels import ESpline, Kernel
from temloop.model.records import Floats
from temloop.model.spectra import Complexes, Spectrum, in_band_terms


@dataclass(frozen=True, eq=False)
class SeriesBasis(Basis):
    spectrum: Spectrum
    nominal_gains: Complexes  # at the spectrum's frequencies
    bandwidth: float
    count: int
    piece_starts: Floats
    usual_interval: float  # between spikes

    @property
    def width(self) -> float:
        return min(self.usual_interval, 1 / (2 * self.bandwidth))

    @property
    def starts(self) -> Floats:
        return self.piece_starts

    def columns(self, rows: Rows, leak: float) -> Floats:
        return self._seen(rows, self._gains, leak)

    def shares(self, rows: Rows, coefficients: Floats, leak: float) -> Floats:
        return self._seen(rows, self._gains @ coefficients[:, None], leak)[:, 0]

    def slopes(self, rows: Rows, coefficients: Floats, leak: float) -> Slopes:
        """Within a band, a change of the time constants shows mostly as one of gain."""
        gains = self._gains @ coefficients
        if not rows["integrates"][0]:
            gains = gains * 2j * np.pi * self.spectrum.frequencies
        start, end = self.spectrum.at(np.array([rows["start"], rows["end"]]), gains)
        shares = self.shares(rows, coefficients, leak)
        return Slopes(shares, start * rows["spans"], end, -shares)

    def bends(self, rows: Rows, coefficients: Floats) -> Floats:
        if rows["integrates"][0] or not rows["spans"][0]:
            return super().bends(rows, coefficients)
        end = self.spectrum.at(rows["end"], self._gains @ coefficients)
        return np.array([end**power - (end - rows["target"]) ** power for power in (2, 3)])

    @property
    def roughness_terms(self) -> Floats:
        return np.eye(self.count)

    def sampled(self, leak: float) -> Floats:
        terms = in_band_terms(self.bandwidth, self.count, np.linspace(0, self.bandwidth, 4 * self.count))
        return np.vstack([terms.real, terms.imag])

    def noise_kernel(self, coefficients: Floats, leak: float) -> Kernel:
        return ESpline.b_spline(1 / self.bandwidth, 0)

    @cached_property
    def _gains(self) -> Complexes:
        terms = in_band_terms(self.bandwidth, self.count, self.spectrum.frequencies)
        return self.nominal_gains[:, None] * terms

    def _seen(self, rows: Rows, gains: Complexes, leak: float) -> Floats:
        """The rows' shares for each column of gains. An integrator's share of DC has no gain: it ramps."""
        spectrum, steady = self.spectrum, np.zeros(gains.shape[1])
        if rows["integrates"][0]:
            steady = (spectrum.lines[0] * gains[0]).real
            gains = gains * np.append(0, 1 / (2j * np.pi * spectrum.frequencies[1:] + leak))[:, None]
        start, end = spectrum.at(np.array([rows["start"], rows["end"]]), gains)
        return np.asarray(end - rows["carry"][:, None] * start + np.outer(rows["exposure"], steady))
