"""Read WFDB records through wfdb, which is optional. It drops a header's µ and misreads a rate's exponent."""

import re
from pathlib import Path

import numpy as np

from temloop.files.choices import Choices
from temloop.files.instruments.reading import Reading, check_samples, optional_library
from temloop.files.text import FilePath, read_text
from temloop.files.units import Unit, parse_unit
from temloop.model.errors import InputError
from temloop.model.records import Waveform

WFDB = "a WFDB record"
FRAMES_AT_ONCE = 1 << 20
USUAL_RATE = "250"
MOST_SAMPLE_BYTES = 4


def is_wfdb(path: FilePath) -> bool:
    file = Path(path)
    return file.suffix.lower() in (".hea", ".dat") and file.with_suffix(".hea").is_file()


def read_wfdb(choices: Choices) -> Reading:
    path, library = choices.path, optional_library("wfdb", choices.path, WFDB)
    choices.refuse_rate()
    choices.unit(Unit("s"))
    choices.pick_run(1)
    stem = Path(path).resolve().with_suffix("")
    lines = [
        line.split() for line in read_text(f"{stem}.hea").split("\n") if line.strip()[:1] not in ("", "#")
    ]
    header, rate = library.rdheader(str(stem)), float([*lines[0], USUAL_RATE][2].partition("/")[0])
    if "e" in [*lines[0], USUAL_RATE][2].lower():
        header.sig_len = None
    is_whole = not isinstance(header, library.MultiRecord)
    if is_whole and not header.sig_len:
        check_samples(
            path, stem.with_name(header.file_name[0]).stat().st_size / header.n_sig / MOST_SAMPLE_BYTES
        )
    check_samples(path, header.sig_len or 0)
    if not is_whole and any(line[0] == "~" for line in lines[1:]) and header.layout == "fixed":
        raise InputError(f"{path}: has a gap between its segments; give a segment's own .hea file")
    described = header if is_whole else library.rdrecord(str(stem), sampto=1)
    names = [name or f"signal {at}" for at, name in enumerate(described.sig_name)]
    names = [f"{name} {at + 1}" if names.count(name) > 1 else name for at, name in enumerate(names)]
    picked, signals, notes = choices.pick_signals(names), [], [WFDB]
    ends = [*range(FRAMES_AT_ONCE, header.sig_len or 0, FRAMES_AT_ONCE), None]
    for at in picked:
        parts = [
            library.rdrecord(str(stem), first, last, channels=[at], smooth_frames=False)
            for first, last in zip([0, *ends], ends, strict=False)
        ]
        value = np.concatenate([each.e_p_signal[0] for each in parts])
        check_samples(path, len(value))
        stated = re.search(r"/(\S+)", " ".join(lines[1 + at][2:3])) if is_whole else None
        unit = parse_unit(written := stated[1] if stated else described.units[at] or "")
        if missing := int(np.isnan(value).sum()):
            notes.append(f"left out {missing:,} samples that the record marks as invalid")
        notes.append(f"in {unit.base if unit else written}")
        time = np.arange(len(value)) / (rate * parts[0].samps_per_frame[0])
        signals.append(Waveform(time, value / unit.per_base if unit else value))
    return Reading([names[at] for at in picked], signals, notes, float(signals[0].time[-1]))
