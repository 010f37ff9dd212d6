"""Spikes in, events out: find activity, subtract earlier tails, take moments, refine, judge."""

from temloop.decoder.stream import METHODS, Decoder, Method, decode

__all__ = ["METHODS", "Decoder", "Method", "decode"]
