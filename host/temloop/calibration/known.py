"""A known input: what differs between calibrating on events and on a waveform. All else is shared."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Generic

from temloop.calibration.alignment import Alignment
from temloop.calibration.channel_fit import ChannelFit
from temloop.calibration.regression import AnyBasis, Problem
from temloop.equations.rows import Rows
from temloop.model.kernels import Fitted, InBand
from temloop.model.machine import Machine, Validity
from temloop.model.records import Floats, Ints, Mask, Spikes
from temloop.model.signal import Signal


@dataclass(frozen=True, eq=False)
class HeldOut:
    """For each event or sample: its piece, the decoder's errors and the deviations that it stated.

    Amplitudes are fractions. The errors are NaN where the spikes didn't fix it.
    """

    piece: Ints
    time_error: Floats
    amplitude_error: Floats
    time_std: Floats
    amplitude_std: Floats
    trusted: Mask


class KnownInput(ABC, Generic[AnyBasis]):
    """It is cut into pieces: single events, or a few Nyquist intervals."""

    not_theirs: ClassVar[str]
    pieces_name: ClassVar[str]
    onset_error: ClassVar[str]  # what decoded times share, if the clocks have an unknown offset
    signal: Signal | None
    times: Floats  # of the pieces, on the generator's clock. The first is the fit's time 0.
    sizes: Floats  # of the pieces, with their signs
    spacing: float  # roughly the longest that a response can last
    input_level: float = 0.0  # what the sizes are counted from
    warnings: list[str]
    monotony: str = ""  # how it is too uniform to show the response, with the remedy

    @abstractmethod
    def align(self, rows: Rows, stated_offset: float | None) -> Alignment: ...

    @abstractmethod
    def coarse_fit(self, rows: Rows, alignment: Alignment) -> tuple[Floats, Floats]:
        """The output that the spike rate shows in bins, and that of the best linear filter. It can't fail."""

    @abstractmethod
    def first_fit(self, problem: Problem, alignment: Alignment, channel: int) -> ChannelFit[AnyBasis]:
        """With guessed noise, on the rows that it caused, less those that hide a missed spike."""

    @abstractmethod
    def finished(self, fit: ChannelFit[AnyBasis], alignment: Alignment) -> ChannelFit[AnyBasis]:
        """With the basis, the noise and the surroundings that the rows give evidence of."""

    @abstractmethod
    def with_noise(self, fit: ChannelFit[AnyBasis], residual: Floats) -> ChannelFit[AnyBasis]:
        """With all the noises that its decoder knows."""

    @abstractmethod
    def onset(self, fit: ChannelFit[AnyBasis]) -> float:
        """The lag at which the response seems to begin."""

    @abstractmethod
    def kernel(
        self, fit: ChannelFit[AnyBasis], channel: int, coefficients: Floats, delay: float
    ) -> Fitted | InBand:
        """With these coefficients in the fit's basis."""

    @abstractmethod
    def peak(self, fit: ChannelFit[AnyBasis]) -> float:
        """Of the filter's output in a typical piece."""

    @abstractmethod
    def passes_dc(self, fit: ChannelFit[AnyBasis]) -> bool: ...

    @abstractmethod
    def lack_of_spikes(self, rows: Rows) -> str:
        """How these rows are too few for it, if they are."""

    def beyond_the_basis(self, fit: ChannelFit[AnyBasis]) -> str:
        """What the board seems to do that its decoder can't follow, with the remedy."""
        return ""

    @abstractmethod
    def decoded_again(
        self, spikes: Spikes, offset: float, fit: ChannelFit[AnyBasis], without: Callable[[int], Machine]
    ) -> HeldOut:
        """Each fold by the machine `without` it. The decoder's times are `offset` after the generator's."""

    @abstractmethod
    def validity(self, fits: list[ChannelFit[AnyBasis]], used: Mask, delay: float) -> Validity:
        """The sizes and the lags that were seen."""
