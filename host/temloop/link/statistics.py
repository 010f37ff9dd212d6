"""What a link carried and what it lost."""

import math
from dataclasses import dataclass

from tem_firmware.protocol import BITS_PER_BYTE


@dataclass(frozen=True, kw_only=True)
class LinkStatistics:
    """Totals of a stream so far.

    lost_spikes: missing from the stream, on the mcu or on the line.
    dropped_on_board: the part of them that the mcu has owned up to.
    spikes_before_join: captured before the host began to listen, and not counted as lost.
    bad_frames: runs of bytes that were no frame, after the first good one.
    clock, baud: as the mcu announces them; 0 until it has.
    duration: seconds of the mcu's time that the stream covers.
    ended: the end mark has come.
    """

    bytes: int = 0
    frames: int = 0
    spikes: int = 0
    lost_spikes: int = 0
    dropped_on_board: int = 0
    spikes_before_join: int = 0
    gaps: int = 0
    bad_frames: int = 0
    lost_frames: int = 0
    repeated_frames: int = 0
    restarts: int = 0
    clock: int = 0
    baud: int = 0
    duration: float = 0.0
    ended: bool = False

    @property
    def bytes_per_spike(self) -> float:
        return self.bytes / self.spikes if self.spikes else math.nan

    @property
    def load(self) -> float:
        """The mean share of the line's capacity in use."""
        capacity_bits = self.baud * self.duration
        return min(1.0, self.bytes * BITS_PER_BYTE / capacity_bits) if capacity_bits else 0.0

    def problems(self, *, closed: bool = True) -> list[str]:
        """One sentence for each kind of thing that went wrong. Until it is `closed`, no end mark is due."""
        sentences = [
            (self.spikes_before_join, f"joined a running stream after {self.spikes_before_join} spikes"),
            (self.lost_spikes, f"spikes lost: {self.lost_spikes}; gaps: {self.gaps}"),
            (
                self.dropped_on_board,
                f"the board itself dropped {self.dropped_on_board} spikes: "
                "raise the threshold, the baud rate or the queue depth",
            ),
            (
                self.bad_frames or self.lost_frames or self.repeated_frames,
                f"frames damaged: {self.bad_frames}; missing: {self.lost_frames}; "
                f"repeated: {self.repeated_frames}",
            ),
            (
                self.restarts,
                f"board resets: {self.restarts}; spikes around each are lost uncounted, and times restart",
            ),
            (
                closed and not self.ended,
                "the stream has no end mark, so it was read up to its last whole frame",
            ),
        ]
        return [sentence for happened, sentence in sentences if happened]
