"""What a spike rate costs on the wire."""

from tem_firmware import protocol

DEFAULT_BAUD = 1_000_000
FASTEST_BAUD = 12_000_000  # of a USB serial adapter


def baud_needed(spike_rate: float) -> float:
    """The least baud rate that carries this many spikes a second without end, headers included."""
    frames = max(spike_rate / protocol.FULL_FRAME_SPIKES, 1 / protocol.HOLD_SECONDS)
    headers = max(frames / protocol.FRAMES_PER_HEADER, 1 / protocol.SECONDS_PER_HEADER)
    overhead = frames * protocol.SPIKE_FRAME_OVERHEAD + headers * protocol.HEADER_FRAME_BYTES
    return protocol.BITS_PER_BYTE * (spike_rate * protocol.SPIKE_BYTES + overhead)
