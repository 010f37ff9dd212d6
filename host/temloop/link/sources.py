"""Spikes from a file, which may be a recorded byte stream, a list of spikes or a logic analyser's capture."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

from tem_firmware.protocol import FrameParser
from temloop.files.choices import Ambiguous, Choices
from temloop.files.edges import Wire, parse_wires, to_spikes
from temloop.files.instruments.any_format import binary_kind, open_instrument, read_instrument
from temloop.files.instruments.arrays import read_arrays
from temloop.files.instruments.reading import Reading
from temloop.files.instruments.stored import Arrays
from temloop.files.instruments.vcd import is_vcd
from temloop.files.spike_lists import holds_counts, is_bare_list, iter_spike_table, lists_spikes, spikes_in
from temloop.files.text import FilePath, iter_bytes, preview
from temloop.link.receiver import NO_FRAMES_ADVICE, Receiver
from temloop.model.errors import InputError
from temloop.model.records import Spikes

Notify = Callable[[str], None]

_SNIFFED_BYTES = 1 << 20
_SNIFF_STEP_BYTES = 1024
_CONTROL_BYTES = bytes(set(range(1, 32)) - set(b"\t\n\r\f\x1a"))
_BINARY_SHARE = 0.05  # of control bytes; text in any encoding has next to none


@dataclass(frozen=True, kw_only=True)
class SpikeSource:
    """What a file of spikes may leave open. The fields are the options of `read_edges`.

    `up` and `down` are the numbers of a time tagger's channels. A `time_unit` makes a bare list times.
    """

    up: Sequence[str] = ()
    down: Sequence[str] = ()
    rate: float | None = None
    time_unit: str | None = None
    run: int | None = None

    @property
    def wires(self) -> list[Wire]:
        return parse_wires(self.up, self.down) if self.up or self.down else []

    def choices(self, path: FilePath) -> Choices:
        names = tuple(wire.name for wire in self.wires)
        return Choices(path, names, self.rate, self.time_unit, self.run, changes_only=bool(names))


ANY_SOURCE = SpikeSource()


def is_recording(head: bytes) -> bool:
    """Whether a file's first bytes hold a frame of any version of the protocol."""
    parser, starts = FrameParser(), range(0, min(len(head), _SNIFFED_BYTES), _SNIFF_STEP_BYTES)
    return b"\0" in head and any(any(parser.feed(head[at : at + _SNIFF_STEP_BYTES])) for at in starts)


def open_spikes(
    choices: Choices,
    wires: list[Wire],
    content: Iterable[bytes],
    *,
    channels: int | None,
    warn: Notify,
    receiver: Receiver | None = None,
) -> Iterator[Spikes] | Callable[[], Reading]:
    """A file's spikes in batches; or, if it holds none, a function that reads it as a waveform."""
    path, chunks = choices.path, iter(content)
    head = next(chunks, b"")
    content, kind = chain([head], chunks), binary_kind(path, head)
    recorded = not kind and is_recording(head)
    if recorded or (not kind and lists_spikes(choices, preview(head))):
        picks = (
            choices.run or (choices.names and not wires) or (choices.rate and not holds_counts(preview(head)))
        )
        if picks or (recorded and choices != Choices(path)):
            raise InputError(
                f"{path}: already holds spikes, so it takes no option that picks a signal or a rate"
            )
        if recorded:
            return _recorded(path, content, channels, warn, receiver or Receiver())
        unit = _tick_of(choices.rate) if choices.rate else choices.time_unit
        return iter_spike_table(
            path, channels=channels, content=content, wires=wires, time_unit=unit, warn=warn
        )
    if not (kind or wires):
        return lambda: read_instrument(choices, content)
    with open_instrument(choices, content) as found:
        if isinstance(found, Arrays) and (listed := spikes_in(found, choices, channels, wires, warn)):
            return listed
        reading = found if isinstance(found, Reading) else read_arrays(found, choices)
    if not wires:
        return lambda: reading
    if channels is not None and (count := wires[-1].channel + 1) > channels:
        raise InputError(f"{path}: --up names {count} channels, but the machine has {channels}")
    return iter([to_spikes(path, reading, wires)])


def _tick_of(rate: float) -> str:
    return f"{1e9 / rate!r}ns"


def iter_spikes(
    path: FilePath,
    *,
    channels: int | None = None,
    warn: Notify | None = None,
    content: Iterable[bytes] | None = None,
    source: SpikeSource = ANY_SOURCE,
    receiver: Receiver | None = None,
) -> Iterator[Spikes]:
    """Read a recording, a list of spikes or a logic analyser's edges, in batches.

    channels: how many the machine has. A spike on any other is refused.
    warn: gets a sentence for each kind of loss in a recording, once it has been read.
    content: the file's bytes as `iter_bytes` gives them, from a caller that has begun to read a pipe.
    receiver: reads a recording, from a caller that wants its statistics.
    """
    try:
        yield from _only_spikes(
            path, iter(iter_bytes(path) if content is None else content), source, channels, warn, receiver
        )
    except Ambiguous as error:
        error.flag = "sample-rate" * (error.option == "rate")  # `decode --rate` is that of its output
        raise


def _only_spikes(
    path: FilePath,
    chunks: Iterator[bytes],
    source: SpikeSource,
    channels: int | None,
    warn: Notify | None,
    receiver: Receiver | None,
) -> Iterator[Spikes]:
    head = next(chunks, b"")
    start = preview(head)
    # Only spikes are wanted, so a bare list with a rate is a timer's counts, and no waveform.
    if source.rate and not (source.wires or source.time_unit) and is_bare_list(start) and holds_counts(start):
        source = replace(source, rate=None, time_unit=_tick_of(source.rate))
    found = open_spikes(
        source.choices(path),
        source.wires,
        chain([head], chunks),
        channels=channels,
        warn=warn or (lambda _: None),
        receiver=receiver,
    )
    if not callable(found):
        yield from found
        return
    is_text, control_bytes = (
        not binary_kind(path, head),
        len(head) - len(head.translate(None, _CONTROL_BYTES)),
    )
    if is_text and control_bytes > _BINARY_SHARE * len(head):
        raise InputError(f"{path}: is no spike table, and as a recording it holds {NO_FRAMES_ADVICE}")
    if is_bare_list(preview(head)):
        found()  # asks what its numbers are
    elif is_text and not is_vcd(preview(head)):
        yield from iter_spike_table(
            path, channels=channels, content=chain([head], chunks)
        )  # says what it lacks
    raise Ambiguous(f"{path}: holds signals, not spikes; name the wire of its spikes", "up")


def read_spikes(
    path: FilePath,
    *,
    channels: int | None = None,
    warn: Notify | None = None,
    content: Iterable[bytes] | None = None,
    source: SpikeSource = ANY_SOURCE,
) -> Spikes:
    """Join the batches of `iter_spikes`. Fails if the mcu was reset after its first spike."""
    return joined(path, iter_spikes(path, channels=channels, warn=warn, content=content, source=source))


def joined(path: FilePath, batches: Iterable[Spikes]) -> Spikes:
    listed = list(batches)
    try:
        return Spikes.join(listed)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _recorded(
    path: FilePath, content: Iterable[bytes], channels: int | None, warn: Notify, receiver: Receiver
) -> Iterator[Spikes]:
    for batch in _receive(path, receiver, content):
        if channels is not None and len(batch) and batch.channel.max() >= channels:
            raise InputError(f"{path}: has spikes on channel {batch.channel.max()}, which the machine lacks")
        yield batch
    for problem in receiver.statistics.problems():
        warn(f"{path}: {problem}")


def _receive(path: FilePath, receiver: Receiver, content: Iterable[bytes]) -> Iterator[Spikes]:
    for chunk in chain(content, [None]):
        try:
            batches = receiver.finish() if chunk is None else receiver.feed(chunk)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        yield from batches
