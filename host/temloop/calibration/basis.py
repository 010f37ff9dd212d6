"""All that the fit asks of a known input: the filter's response to it, as a sum of terms.

With Y what the trigger sees, each term adds Y(end) − carry·Y(start) to a row. Time 0 is the input's start.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from temloop.equations.reading import distortion_columns
from temloop.equations.rows import Rows
from temloop.model.kernels import Kernel
from temloop.model.records import Floats


class Slopes(NamedTuple):
    """Each row's share, the slopes of Y at its two spikes, and the share's by the filter's time scale."""

    shares: Floats
    start: Floats
    end: Floats
    by_scale: Floats


@dataclass(frozen=True, eq=False)
class Basis(ABC):
    @property
    @abstractmethod
    def width(self) -> float:
        """The unit of time for the priors of the trigger's faults and of its noise."""

    @property
    @abstractmethod
    def starts(self) -> Floats:
        """When the response to each piece of the input begins. Pieces are screened and held out whole."""

    @abstractmethod
    def columns(self, rows: Rows, leak: float) -> Floats:
        """What each term adds to each row."""

    @abstractmethod
    def shares(self, rows: Rows, coefficients: Floats, leak: float) -> Floats:
        """columns @ coefficients, with less work."""

    @abstractmethod
    def slopes(self, rows: Rows, coefficients: Floats, leak: float) -> Slopes: ...

    @property
    @abstractmethod
    def roughness_terms(self) -> Floats:
        """The prior takes each of these sums of the coefficients as an independent Gaussian."""

    @abstractmethod
    def sampled(self, leak: float) -> Floats:
        """The terms at even steps of time or of frequency, which measures the size of an error."""

    @abstractmethod
    def noise_kernel(self, coefficients: Floats, leak: float) -> Kernel:
        """The response in time, or a stand-in of its length, which shapes the covariance of the rows."""

    def bends(self, rows: Rows, coefficients: Floats) -> Floats:
        """What the square and the cube of the output add to rows whose `target` holds their share."""
        return distortion_columns(rows["target"], rows["exposure"])

    def stiffened(self, weights: Floats | float, rows: Rows) -> Floats | float:
        """The penalty's weights, raised where the lack of spikes shows that the kernel is faint."""
        return weights

    def guide(self, coefficients: Floats, leak: float) -> tuple[Floats, Floats]:
        """Whitened equations from another measurement: the terms' columns, and those of its own unknowns."""
        return np.empty((0, len(coefficients))), np.empty((0, 0))
