"""Read oscilloscopes' binary files through RigolWFM, which is optional.

It takes any axis as time, turns NaN into 0, and joins a sequence's segments. So headers are checked here too.
"""

import io
import struct
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import IO, Any

import numpy as np

from temloop.files.choices import Choices
from temloop.files.instruments.reading import (
    Reading,
    check_axis,
    check_samples,
    check_values,
    optional_library,
)
from temloop.files.text import FilePath
from temloop.files.units import Unit
from temloop.model.errors import InputError
from temloop.model.records import Floats, Waveform

KEYSIGHT, LECROY = "a Keysight binary file", "a LeCroy trace"
DS1000Z, TEKTRONIX = "a Rigol DS1000Z waveform file", "a Tektronix waveform file"
# Each kind's mark among a file's first bytes, and the ending that the library expects of its name.
SCOPES = {
    "a Rigol waveform file": (rb"\xa5\xa5|\xa1\xa5\0\0|\x02\0\0\0", ".wfm"),
    DS1000Z: (rb"\x01\xff\xff\xff", ".wfm"),
    "a Rigol binary file": (rb"RG0[13]", ".bin"),
    KEYSIGHT: (rb"AG(?:01|03|10)[^\0]{0,4}\0", ".bin"),
    LECROY: (rb"(?s:.{0,32})WAVEDESC\0", ".trc"),
    TEKTRONIX: (rb"(?:\x0f\x0f|\xf0\xf0):WFM#|:?LLWFM", ".wfm"),
}
KNOWN_FAULTS = {
    DS1000Z: "its levels and times may be read wrongly, so compare them with a CSV export",
    TEKTRONIX: "its times may be up to a sample early",
}
# Places in LeCroy's descriptor: its template, byte order and lengths; and from template 2, two more.
TEMPLATE, ORDER, LENGTHS, SEGMENTS, AXIS_UNIT = 16, 34, 36, 144, 244
# In a Keysight waveform's header: its count of buffers, the code of its axis's unit, and its segment.
BUFFERS, AXIS_CODE, SEGMENT = 8, 48, 136
KEYSIGHT_UNITS = {1: "V", 4: "A", 5: "dB", 6: "Hz"}


def read_scope(file: IO[bytes], kind: str, choices: Choices) -> Reading:
    path, library = choices.path, optional_library("RigolWFM.wfm", choices.path, kind)
    choices.refuse_rate()
    choices.unit(Unit("s"))
    data = file.read()
    if kind == KEYSIGHT:
        _check_keysight(path, data)
    starts = _lecroy_starts(path, data) if kind == LECROY else []
    with (
        tempfile.TemporaryDirectory() as folder,
        redirect_stdout(io.StringIO()),
        redirect_stderr(io.StringIO()),
    ):
        (copy := Path(folder, f"capture{SCOPES[kind][1]}")).write_bytes(data)
        capture = library.Wfm.from_file(str(copy))
        run = choices.pick_run(max(capture.frame_count, len(starts)))
        if run and not starts:
            capture = library.Wfm.from_file(str(copy), frame=run)
    found = {
        each.name.replace(" ", ""): (_times(each), each.volts)
        for each in capture.channels
        if each.volts is not None and each.enabled
    }
    logic = {name: (capture.logic_times, level) for name, level in capture.logic_channels.items()}
    if not (names := list(found | logic)):
        raise InputError(f"{path}: is {kind} with no samples")
    picked, signals = [names[at] for at in choices.pick_signals(names)], []
    for name in picked:
        time, value = (np.asarray(each, float) for each in (found | logic)[name])
        if starts:
            size = len(value) // len(starts)
            time, value = time[:size] - time[0] + starts[run], value[run * size : (run + 1) * size]
        check_samples(path, len(value))
        check_values(path, name, value)
        if not (np.diff(time) > 0).all():
            raise InputError(f"{path}: is {kind} whose header gives no step between its samples")
        signals.append(Waveform(time, value))
    notes = [kind, *filter(None, [KNOWN_FAULTS.get(kind)])]
    return Reading(picked, signals, notes, float(signals[0].time[-1]), all(name in logic for name in picked))


def _times(channel: Any) -> Floats:
    """For older Rigols the library spreads n samples over n steps."""
    time, step = np.asarray(channel.times, float), channel.seconds_per_point
    is_spread = len(time) > 1 and abs(np.ptp(time) - len(time) * step) < step / 4
    return time[0] + step * np.arange(len(time)) if is_spread else time


def _lecroy_starts(path: FilePath, data: bytes) -> list[float]:
    """Of a sequence's segments, each from its own trigger; or none for a single trace."""
    descriptor = data[data.index(b"WAVEDESC") :]
    if descriptor[TEMPLATE:].startswith(b"LECROY_1"):
        return []
    check_axis(path, descriptor[AXIS_UNIT : AXIS_UNIT + 48].partition(b"\0")[0].decode("latin-1"))
    order = "<" if descriptor[ORDER] else ">"
    own, text, spare, triggers = struct.unpack_from(f"{order}4i", descriptor, LENGTHS)
    if (count := struct.unpack_from(f"{order}i", descriptor, SEGMENTS)[0]) < 2:
        return []
    if triggers < 16 * count:
        raise InputError(f"{path}: is a sequence of {count} segments without their times; export it as CSV")
    return list(np.frombuffer(descriptor, f"{order}f8", 2 * count, own + text + spare)[1::2].tolist())


def _check_keysight(path: FilePath, data: bytes) -> None:
    wide = data[2:4] == b"03"  # its sizes have 64 bits

    def number(at: int, size: int = 4) -> int:
        if at + size > len(data):
            raise InputError(f"{path}: is cut short: it ends within a waveform")
        return int.from_bytes(data[at : at + size], "little")

    at = 12 + 4 * wide
    for _ in range(number(at - 4)):
        check_axis(path, KEYSIGHT_UNITS.get(number(at + AXIS_CODE), "s"))
        if number(at + BUFFERS) > 1 or (number(at) > SEGMENT and number(at + SEGMENT)):
            raise InputError(f"{path}: is a segmented or a peak-detect capture; export it as CSV")
        at += number(at)
        first, size = at + number(at), number(at + 8, 4 + 4 * wide)
        number(first + size - 4)
        if number(at + 6, 2) == 4:
            check_values(path, "its waveform", np.frombuffer(data, "<f4", size // 4, first).astype(float))
        at = first + size
