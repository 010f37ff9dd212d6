"""Spikes from a file, which may be a recorded byte stream or a spike table."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

from tem_firmware.protocol import FrameParser
from temloop.files.tables import iter_spike_table
from temloop.files.text import FilePath, iter_bytes
from temloop.link.receiver import NO_FRAMES_ADVICE, Receiver
from temloop.model.errors import InputError
from temloop.model.records import Spikes

Notify = Callable[[str], None]

_SNIFFED_BYTES = 1 << 20
_SNIFF_STEP_BYTES = 1024
_CONTROL_BYTES = bytes(set(range(1, 32)) - set(b"\t\n\r\f\x1a"))
_BINARY_SHARE = 0.05  # of control bytes; text in any encoding has next to none
_ARCHIVE_MARKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"  # the table reader names these


def is_recording(head: bytes) -> bool:
    """Whether a file's first bytes hold a frame of any version of the protocol."""
    parser, starts = FrameParser(), range(0, min(len(head), _SNIFFED_BYTES), _SNIFF_STEP_BYTES)
    return b"\0" in head and any(any(parser.feed(head[at : at + _SNIFF_STEP_BYTES])) for at in starts)


def iter_spikes(
    path: FilePath,
    *,
    channels: int | None = None,
    warn: Notify | None = None,
    content: Iterable[bytes] | None = None,
) -> Iterator[Spikes]:
    """Read a recording or a spike table in batches.

    channels: how many the machine has. A spike on any other is refused.
    warn: gets a sentence for each kind of loss in a recording, once it has been read.
    content: the file's bytes as `iter_bytes` gives them, from a caller that has begun to read a pipe.
    """
    chunks = iter(iter_bytes(path) if content is None else content)
    head = next(chunks, b"")
    content = chain([head], chunks)
    if not is_recording(head):
        control_bytes = len(head) - len(head.translate(None, _CONTROL_BYTES))
        if control_bytes > _BINARY_SHARE * len(head) and not head.startswith(_ARCHIVE_MARKS):
            raise InputError(f"{path}: is no spike table, and as a recording it holds {NO_FRAMES_ADVICE}")
        yield from iter_spike_table(path, channels=channels, content=content)
        return
    receiver = Receiver()
    for batch in _receive(path, receiver, content):
        if channels is not None and len(batch) and batch.channel.max() >= channels:
            raise InputError(f"{path}: has spikes on channel {batch.channel.max()}, which the machine lacks")
        yield batch
    if warn:
        for problem in receiver.statistics.problems():
            warn(f"{path}: {problem}")


def read_spikes(
    path: FilePath,
    *,
    channels: int | None = None,
    warn: Notify | None = None,
    content: Iterable[bytes] | None = None,
) -> Spikes:
    """Join the batches of `iter_spikes`. Fails if the mcu was reset after its first spike."""
    batches = list(iter_spikes(path, channels=channels, warn=warn, content=content))
    try:
        return Spikes.join(batches)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _receive(path: FilePath, receiver: Receiver, content: Iterable[bytes]) -> Iterator[Spikes]:
    for chunk in chain(content, [None]):
        try:
            batches = receiver.finish() if chunk is None else receiver.feed(chunk)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        yield from batches
