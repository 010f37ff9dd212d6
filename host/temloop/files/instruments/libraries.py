"""Read oscilloscopes' binary files through RigolWFM, and WFDB records through wfdb. Both are optional."""

import io
import re
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np

from temloop.files.choices import Choices
from temloop.files.instruments.reading import Reading, check_samples, check_values
from temloop.files.text import FilePath
from temloop.files.units import Unit, parse_unit
from temloop.model.errors import InputError
from temloop.model.records import Waveform

# Each kind's mark among a file's first bytes, and the ending that the library expects of its name.
SCOPES = {
    "a Rigol waveform file": (rb"\xa5\xa5|\xa1\xa5\0\0|\x01\xff\xff\xff|\x02\0\0\0", ".wfm"),
    "a Rigol binary file": (rb"RG0[13]", ".bin"),
    "a Keysight binary file": (rb"AG(?:01|03|10)[^\0]{0,4}\0", ".bin"),
    "a LeCroy trace": (rb"(?s:.{0,32})WAVEDESC\0", ".trc"),
    "a Tektronix waveform file": (rb"(?:\x0f\x0f|\xf0\xf0):WFM#|:?LLWFM", ".wfm"),
    "a Tektronix ISF file": (rb"(?is::?WFM(?:P|OUTP).{0,2000}CURVE? *#)", ".isf"),
}
WFDB = "a WFDB record"
# Where LeCroy's descriptor says whether it is little-endian, and how many segments a sequence has.
LECROY_ORDER, LECROY_SEGMENTS = 34, 144


def scope_kind(start: bytes) -> str | None:
    return next((kind for kind, (mark, _) in SCOPES.items() if re.match(mark, start)), None)


def is_wfdb(path: FilePath) -> bool:
    file = Path(path)
    return file.suffix.lower() in (".hea", ".dat") and file.with_suffix(".hea").is_file()


def _library(name: str, path: FilePath, kind: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(
            f"{path}: is {kind}, which needs the `instruments` extra. In temloop's folder, run: "
            'pip install ".[instruments]"'
        ) from error


def read_scope(data: bytes, kind: str, choices: Choices) -> Reading:
    path, library = choices.path, _library("RigolWFM.wfm", choices.path, kind)
    choices.refuse_rate()
    choices.unit(Unit("s"))
    with (
        tempfile.TemporaryDirectory() as folder,
        redirect_stdout(io.StringIO()),
        redirect_stderr(io.StringIO()),
    ):
        (copy := Path(folder, f"capture{SCOPES[kind][1]}")).write_bytes(data)
        capture, segments = (
            library.Wfm.from_file(str(copy)),
            _lecroy_segments(data) if "LeCroy" in kind else 1,
        )
        run = choices.pick_run(max(capture.frame_count, segments))
        if run and segments == 1:
            capture = library.Wfm.from_file(str(copy), frame=run)
    found = {
        each.name.replace(" ", ""): (each.times, each.volts)
        for each in capture.channels
        if each.volts is not None and each.enabled
    }
    logic = {name: (capture.logic_times, level) for name, level in capture.logic_channels.items()}
    if not (names := list(found | logic)):
        raise InputError(f"{path}: is {kind} with no samples")
    picked, signals = [names[at] for at in choices.pick_signals(names)], []
    for name in picked:
        time, value = (np.asarray(each, float) for each in (found | logic)[name])
        check_samples(path, len(value))
        check_values(path, name, value)
        size = len(value) // segments
        signals.append(Waveform(time[:size], value[run * size : (run + 1) * size] if segments > 1 else value))
    return Reading(picked, signals, [kind], float(signals[0].time[-1]), all(name in logic for name in picked))


def _lecroy_segments(data: bytes) -> int:
    """The library joins a sequence's segments into one trace."""
    descriptor = data[data.index(b"WAVEDESC") :][: LECROY_SEGMENTS + 4]
    return max(
        int.from_bytes(descriptor[LECROY_SEGMENTS:], "little" if descriptor[LECROY_ORDER] else "big"), 1
    )


def read_wfdb(choices: Choices) -> Reading:
    path, library = choices.path, _library("wfdb", choices.path, WFDB)
    choices.refuse_rate()
    choices.unit(Unit("s"))
    choices.pick_run(1)
    stem = str(Path(path).resolve().with_suffix(""))
    check_samples(path, library.rdheader(stem).sig_len or 0)
    record = library.rdrecord(stem, smooth_frames=False)
    names = [name or f"signal {at}" for at, name in enumerate(record.sig_name)]
    picked, signals, notes = choices.pick_signals(names), [], [WFDB]
    for at in picked:
        value, unit = record.e_p_signal[at], parse_unit(record.units[at] or "")
        time = np.arange(len(value)) / (record.fs * record.samps_per_frame[at])
        if missing := int(np.isnan(value).sum()):
            notes.append(f"left out {missing:,} samples that the record marks as invalid")
        notes.append(f"in {unit.base if unit else record.units[at]}")
        signals.append(Waveform(time, value / unit.per_base if unit else value))
    return Reading([names[at] for at in picked], signals, notes, float(signals[0].time[-1]))
