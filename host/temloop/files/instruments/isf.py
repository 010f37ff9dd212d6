"""Read Tektronix's ISF files: a header of SCPI settings, then one block of samples."""

import io
import re
from typing import IO

import numpy as np

from temloop.files.choices import Choices
from temloop.files.instruments.reading import Reading, check_axis, check_samples, check_values
from temloop.files.units import Unit
from temloop.model.errors import InputError
from temloop.model.records import Waveform

HEADER_BYTES = 4096
KINDS = {"RI": "i", "RP": "u", "FP": "f"}


def read_isf(file: IO[bytes], kind: str, choices: Choices) -> Reading:
    path, start = choices.path, file.read(HEADER_BYTES)
    choices.refuse_rate()
    choices.unit(Unit("s"))
    choices.pick_run(1)
    curve = re.search(rb"(?i)CURVE? *#([1-9])", start)
    assert curve
    fields = re.findall(r'(\w+) +("[^"]*"|[^;]*)', start[: curve.start()].decode("latin-1"))

    def setting(short: str, default: str | None = None) -> str:
        """A key may be cut to its first letters. The last one counts."""
        found = [value.strip('" ') for key, value in fields if key.upper().startswith(short)]
        if not found and default is None:
            raise InputError(f"{path}: is {kind} whose header has no {short}")
        return str(found[-1] if found else default)

    check_axis(path, setting("XUN", "s"))
    order, size = (
        "<" if setting("BYT_O", "MSB").upper() == "LSB" else ">",
        int(start[curve.end() :][: int(curve[1])]),
    )
    sample = np.dtype(f"{order}{KINDS[setting('BN_F', 'RI').upper()]}{int(setting('BYT_N'))}")
    count, first = size // sample.itemsize, curve.end() + int(curve[1])
    check_samples(path, count)
    if (held := file.seek(0, io.SEEK_END) - first) < size:
        raise InputError(f"{path}: is cut short: it has {held:,} of {size:,} bytes of samples")
    file.seek(first)
    counts, notes = np.frombuffer(file.read(size), sample, count).astype(float), [kind]
    time = float(setting("XZE", "0")) + float(setting("XIN")) * (
        np.arange(count) - float(setting("PT_O", "0"))
    )
    if setting("PT_F", "Y").upper() == "ENV":
        time, counts = time[: count // 2 * 2 : 2], counts[: count // 2 * 2].reshape(-1, 2).mean(axis=1)
        notes.append("it is an envelope, whose middle is taken")
    value = float(setting("YZE", "0")) + float(setting("YMU")) * (counts - float(setting("YOF", "0")))
    name = setting("WFI", "").partition(",")[0].strip().upper() or "CH1"
    picked = choices.pick_signals([name])
    check_values(path, name, value)
    if not (count and (np.diff(time) > 0).all()):
        raise InputError(f"{path}: is {kind} with no samples, or no step between them")
    notes.append(f"in {setting('YUN', 'V')}")
    return Reading([name] * len(picked), [Waveform(time, value)] * len(picked), notes, float(time[-1]))
