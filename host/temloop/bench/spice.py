"""The ngspice engine: play a stimulus into a board, and get its spikes."""

import math
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from tem_circuits.deck import write_deck
from tem_circuits.encoder import run_encoder, write_encoder_deck
from tem_circuits.simulation import Clipping, Stretch, playable, run_circuit
from tem_circuits.solving import solved
from temloop.bench.board import Circuit, Encoder, as_temloop_errors
from temloop.model.records import Floats, Spikes, Waveform

__all__ = ["Clipping", "Simulation", "deck", "simulate", "stream"]


@dataclass(frozen=True, eq=False)
class Simulation:
    """Spikes; and from ngspice, node voltages by name if asked for, op-amps that clipped, and the deck.

    retried: a sentence on the solver's settings, if the stated ones failed.
    steps: how many a user's encoder took.
    """

    spikes: Spikes
    traces: dict[str, Waveform] = field(default_factory=dict)
    clipping: tuple[Clipping, ...] = ()
    deck: str = ""
    retried: str = ""
    steps: int = 0


def simulate(
    circuit: Circuit | Encoder,
    stimulus: Waveform,
    *,
    seed: int = 0,
    traces: bool = False,
    progress: Callable[[float], object] | None = None,
    most_steps: float = math.inf,
) -> Simulation:
    """Run ngspice from time 0 to the stimulus's end. The seed draws the noise.

    A user's encoder stops early after `most_steps`.
    `progress` is called with the fraction done. Raises TemloopError if ngspice is missing, fails or hangs.
    """
    with as_temloop_errors():
        simulation, retried = solved(
            circuit, lambda each: _simulate(each, stimulus, seed, traces, progress, most_steps)
        )
    return replace(simulation, retried=retried)


def _simulate(
    circuit: Circuit | Encoder,
    stimulus: Waveform,
    seed: int,
    traces: bool,
    progress: Callable[[float], object] | None,
    most_steps: float,
) -> Simulation:
    batches: list[Spikes] = []
    pieces: dict[str, list[Floats]] = {}
    clipping: dict[str, Clipping] = {}
    steps = 0
    with closing(_stretches(circuit, stimulus, seed)) as stretches:
        for stretch in stretches:
            batches.append(_spikes(stretch))
            clipping |= {
                new.part: replace(clipping.get(new.part, new), end=new.end) for new in stretch.clipping
            }
            if traces:
                for name, piece in stretch.traces.items():
                    pieces.setdefault(name, []).append(piece)
            if progress:
                progress(min(stretch.until / stimulus.time[-1], 1.0))
            if (steps := steps + stretch.steps) > most_steps:
                break
    waveforms = {}
    if traces:
        waveforms["input"] = Waveform(stimulus.time, circuit.input_scale * stimulus.value)
        waveforms |= {name: Waveform(*np.hstack(kept)) for name, kept in pieces.items()}
    return Simulation(
        Spikes.join(batches),
        waveforms,
        tuple(clipping.values()),
        deck(circuit, stimulus, seed=seed),
        steps=steps,
    )


def stream(circuit: Circuit | Encoder, stimulus: Waveform, *, seed: int = 0) -> Generator[Spikes, None, None]:
    """Yield batches of spikes while ngspice still runs. Closing the generator ends it.

    Spikes can't be taken back, so the solver's settings are those that get as far as the first one.
    """

    def begun(each: Circuit | Encoder) -> tuple[list[Stretch], Generator[Stretch, None, None]]:
        first, rest = [], _stretches(each, stimulus, seed)
        for stretch in rest:
            first.append(stretch)
            if len(stretch.time):
                break
        return first, rest

    with as_temloop_errors():
        first, rest = solved(circuit, begun)[0]
        with closing(rest):
            yield from map(_spikes, chain(first, rest))


def deck(circuit: Circuit | Encoder, stimulus: Waveform, *, seed: int = 0) -> str:
    """The self-contained deck that plain ngspice runs to the same spikes as `simulate`."""
    with as_temloop_errors():
        corners = playable(circuit, stimulus.time, stimulus.value)
        if isinstance(circuit, Encoder):
            return write_encoder_deck(circuit, *corners, seed=seed)
        return write_deck(circuit, *corners, seed=seed)


def _stretches(circuit: Circuit | Encoder, stimulus: Waveform, seed: int) -> Generator[Stretch, None, None]:
    corners = playable(circuit, stimulus.time, stimulus.value)
    if isinstance(circuit, Encoder):
        return run_encoder(circuit, *corners, seed=seed)
    return run_circuit(circuit, *corners, seed=seed)


def _spikes(stretch: Stretch) -> Spikes:
    return Spikes(stretch.time, stretch.channel, stretch.polarity, until=stretch.until)
