"""Spikes in, events out. `events/` is the estimator, and `fri/` holds the paper's algorithms."""

from temloop.decoder.stream import METHODS, Decoder, Method, decode

__all__ = ["METHODS", "Decoder", "Method", "decode"]
