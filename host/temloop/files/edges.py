"""Turn a logic analyser's capture into spikes, so that it can stand in for the microcontroller."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from temloop.files.choices import Ambiguous, Choices
from temloop.files.instruments.any_format import read_instrument
from temloop.files.instruments.reading import Reading
from temloop.files.resolution import infer_tick
from temloop.files.rows import quoted
from temloop.files.text import FilePath
from temloop.model.errors import InputError
from temloop.model.records import Floats, Spikes, Waveform

_EDGE_SIGNS = {"rising": 1, "falling": -1}


@dataclass(frozen=True)
class Wire:
    """A wire whose edges are spikes. `edge` is 1 for rising, -1 for falling, or 0 if the user didn't say."""

    name: str
    edge: int
    channel: int
    polarity: int


def read_edges(
    path: FilePath,
    *,
    up: Sequence[str],
    down: Sequence[str] = (),
    rate: float | None = None,
    time_unit: str | None = None,
    run: int | None = None,
) -> Spikes:
    """Read spikes from a Saleae or sigrok CSV, a VCD, or any table of logic levels.

    up, down: for each channel in turn, the wire whose rising edges are its spikes of polarity +1, and -1.
    `NAME:falling` takes the falling edges. A wire that is both `up` and `down` is a crossing comparator:
    its falling edges have polarity -1. The other options are those of `read_waveform`.
    """
    wires = parse_wires(up, down)
    names = tuple(wire.name for wire in wires)
    return to_spikes(
        path, read_instrument(Choices(path, names, rate, time_unit, run, changes_only=True)), wires
    )


def parse_wires(up: Sequence[str], down: Sequence[str]) -> list[Wire]:
    ups, downs = ([names] if isinstance(names, str) else names for names in (up, down))
    if not ups:
        raise Ambiguous("name the wire of each channel's positive spikes", "up")
    if downs and len(downs) != len(ups):
        raise InputError(f"give a down wire for each up wire, or none; not {len(downs)} for {len(ups)}")
    wires = []
    for polarity, names in ((1, ups), (-1, downs)):
        for channel, text in enumerate(names):
            name, _, suffix = text.rpartition(":")
            edge = _EDGE_SIGNS.get(suffix.lower(), 0) if name else 0
            wires.append(Wire(name if edge else text, edge, channel, polarity))
    return wires


def to_spikes(path: FilePath, reading: Reading, wires: list[Wire]) -> Spikes:
    """The spikes of a reading that has one signal for each wire. Where a level is unknown, there is a gap."""
    taken: dict[tuple[str, int], Wire] = {}
    times, gaps = [], [reading.gaps]
    for wire, name, signal in zip(wires, reading.names, reading.signals, strict=True):
        other = next((edge for (n, edge), up in taken.items() if (n, up.channel) == (name, wire.channel)), -1)
        edge = wire.edge or -other
        if taken.setdefault((name, edge), wire) is not wire:
            raise InputError(f"the same edges of {quoted(name)} are named twice")
        level = signal.value
        analogue = ~np.isin(level, (0, 1)) & ~np.isnan(level)
        if analogue.any():
            raise InputError(
                f"{path}: {quoted(name)} is not a logic signal: it is {level[analogue][0]:g} "
                f"at {signal.time[analogue][0]:g} s, where 0 or 1 was expected"
            )
        times.append(signal.time[1:][np.diff(level) == edge])
        gaps.append(_unknown_spans(signal))

    counts = list(map(len, times))
    time = np.concatenate(times)
    channel = np.repeat([wire.channel for wire in wires], counts)
    polarity = np.repeat([wire.polarity for wire in wires], counts)
    order = np.lexsort((channel, time))
    time, channel, polarity = time[order], channel[order], polarity[order]
    clash = (np.diff(time) == 0) & (np.diff(channel) == 0)
    if clash.any():
        at = clash.argmax()
        raise InputError(
            f"{path}: channel {channel[at]} has two spikes at {time[at]:.12g} s; "
            "check the wires' names, and that the capture is fast enough"
        )
    edges = [signal.time[1:][np.abs(np.diff(signal.value)) == 1] for signal in reading.signals]
    # All the edges are the better evidence of the analyser's grid, but the spikes may lie on a coarser one.
    tick = infer_tick(time, at_least=infer_tick(np.sort(np.concatenate(edges)), at_least=reading.tick))
    return Spikes(
        time, channel, polarity, gaps=np.unique(np.vstack(gaps), axis=0), until=reading.end, tick=tick
    )


def _unknown_spans(signal: Waveform) -> Floats:
    """When the level is unknown, but for the start, where simulators leave a wire unset until its reset."""
    turns = np.diff(np.isnan(signal.value).astype(int), append=0)
    time = np.append(signal.time[1:], np.inf)
    starts, ends = time[turns == 1], time[turns == -1]
    return np.column_stack([starts, ends[len(ends) - len(starts) :]])
