"""Spikes in, signal out: the estimator of `events/`, the paper's `fri/`, and the solver of `waveform/`."""

from temloop.decoder.any_signal import Decoded, Decoder, decode, decode_waveform
from temloop.decoder.stream import METHODS, EventDecoder, Method, decode_events

__all__ = [
    "METHODS",
    "Decoded",
    "Decoder",
    "EventDecoder",
    "Method",
    "decode",
    "decode_events",
    "decode_waveform",
]
