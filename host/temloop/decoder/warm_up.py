"""Compile the encoder's and a decoder's arithmetic, or load it, by using them on a few spikes."""

import numpy as np

from temloop.decoder.any_signal import decode
from temloop.model.encoder import encode
from temloop.model.kernels import ESpline
from temloop.model.machine import Channel, Machine
from temloop.model.records import Events, Waveform
from temloop.model.signal import Signal
from temloop.model.triggers import IntegrateAndFire


def warm_up(*, waveform: bool) -> None:
    kernel = ESpline.b_spline(1.0, 1)
    if waveform:
        machine, signal = (
            Machine((Channel(kernel, IntegrateAndFire(0.1, bias=1.0)),)),
            Signal("bandlimited", bandwidth=0.25),
        )
        decode(encode(machine, signal, Waveform(np.arange(20.0), np.zeros(20))), machine, signal)
    else:
        # One plain event, and then some that overlap.
        machine, events = (
            Machine((Channel(kernel, IntegrateAndFire(0.05)),)),
            Events(np.array([1, 4, 4.3, 4.9]), np.ones(4)),
        )
        decode(encode(machine, Signal(), events), machine)
