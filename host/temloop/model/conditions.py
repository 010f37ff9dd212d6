"""What the spikes tell of a board and its surroundings, beside the events."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """Each is 0, and `noise` 1, unless the spikes clearly show otherwise. Of several channels, the worst.

    offset: how far it has moved, as a fraction of a typical event's peak at the filter's output.
    time_scale: how much longer the filter's time constants have become, as a fraction.
    hum, hum_frequency: its peak, in the same way as the offset and with its harmonics; and the mains' hertz.
    noise: how many times the stated or calibrated noise the spikes have.
    shape_error: by what fraction the responses differ from the machine's, if that is too much to track.
    """

    offset: float = 0.0
    time_scale: float = 0.0
    hum: float = 0.0
    hum_frequency: float = 0.0
    noise: float = 1.0
    shape_error: float = 0.0
    doubled_spikes: int = 0
    missed_spikes: int = 0
