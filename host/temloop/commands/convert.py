"""Show any file that temloop can read as the plain table that it was understood to be."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from temloop.files.choices import Ambiguous
from temloop.files.instruments.reading import MAX_BYTES, Reading
from temloop.files.rows import quoted
from temloop.files.tables import format_spikes, format_waveform
from temloop.files.text import FilePath, iter_bytes
from temloop.files.vcd import choose_timescale, format_vcd
from temloop.files.waveforms import to_waveform
from temloop.link.sources import SpikeSource, joined, open_spikes
from temloop.model.errors import InputError
from temloop.model.records import Spikes, Waveform

PRINTED_ROWS = 1 << 16  # at a time, so that the text of a long waveform is never held whole
EVEN_STEPS = 1.01


def convert_file(
    path: FilePath,
    *,
    column: str | None = None,
    up: Sequence[str] = (),
    down: Sequence[str] = (),
    rate: float | None = None,
    time_unit: str | None = None,
    run: int | None = None,
    vcd: bool = False,
    timescale: float | None = None,
    tell: Callable[[str], None] = lambda _: None,
) -> Iterator[str]:
    """The file as pieces of text: `time,value` for a waveform, a spike table for edges or spikes, or a VCD.

    The options are those of `read_waveform`, `read_edges` and `format_vcd`.
    tell: gets a line on how the file was understood.
    """
    if column is not None and (up or down):
        raise InputError("give --column for a waveform or --up for edges, not both")
    if timescale is not None and not vcd:
        raise InputError("--timescale applies only with --vcd")
    source = SpikeSource(up=up, down=down, rate=rate, time_unit=time_unit, run=run)
    choices = source.choices(path) if column is None else replace(source.choices(path), names=(column,))
    found = open_spikes(choices, source.wires, iter_bytes(path, limit=MAX_BYTES), channels=None, warn=tell)
    if callable(found) and vcd:
        raise Ambiguous(f"{path}: is not a spike table or a recording; name the wire of its spikes", "up")
    if callable(found):
        yield from _waveform_table(path, found(), tell)
    elif vcd:
        spikes = joined(path, found)
        step = choose_timescale(spikes) if timescale is None else timescale
        yield format_vcd(spikes, timescale=step)
        tell(f"{path}: {len(spikes)} spikes as pulses on up0, down0 and so on, rounded to {step:g} s")
    else:
        yield from _spike_table(path, found, tell)


def _spike_table(path: FilePath, batches: Iterable[Spikes], tell: Callable[[str], None]) -> Iterator[str]:
    header, count, positive, tick = True, 0, 0, 0.0
    for batch in batches:
        yield format_spikes(batch, header=header)
        header, count, tick = False, count + len(batch), max(tick, batch.tick)
        positive += int(np.count_nonzero(batch.polarity > 0))
    if header:
        yield format_spikes(Spikes.join([]))
    resolution = f"resolution {tick:.6g} s" if tick else "no sign of a time grid"
    tell("; ".join([f"{path}: {count} spikes ({positive} up, {count - positive} down)", resolution]))


def _waveform_table(path: FilePath, reading: Reading, tell: Callable[[str], None]) -> Iterator[str]:
    waveform, notes = to_waveform(path, reading)
    time, steps = waveform.time, np.diff(waveform.time)
    for start in range(0, len(time), PRINTED_ROWS):
        part = slice(start, start + PRINTED_ROWS)
        yield format_waveform(Waveform(time[part], waveform.value[part]), header=not start)
    spacing = "every" if steps.max() < EVEN_STEPS * steps.min() else "unevenly, on average every"
    summary = (
        f"{path}: {quoted(reading.names[0])}, {len(time)} samples "
        f"from {time[0]:.12g} s to {time[-1]:.12g} s, {spacing} {steps.mean():.6g} s"
    )
    logic = ["these are logic levels, whose edges become spikes with --up"] * reading.held
    tell("; ".join([summary, *notes, *logic]))
