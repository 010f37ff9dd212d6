"""Read a sigrok or PulseView session: a zip archive of settings, and of samples in numbered pieces."""

import configparser
import re
import zipfile
from collections.abc import Iterator

import numpy as np

from temloop.files.choices import Ambiguous, Choices
from temloop.files.instruments.reading import Reading, check_samples, check_values
from temloop.files.instruments.settings import read_settings
from temloop.files.text import CHUNK_BYTES
from temloop.files.units import Unit
from temloop.model.errors import InputError
from temloop.model.records import Waveform


def is_session(archive: zipfile.ZipFile) -> bool:
    return {"version", "metadata"} <= set(archive.namelist())


def read_session(archive: zipfile.ZipFile, choices: Choices) -> Reading:
    settings = configparser.ConfigParser(interpolation=None, strict=False)
    with archive.open("metadata") as file:
        settings.read_string(file.read(CHUNK_BYTES).decode(errors="replace"))
    device = settings["device 1"]
    rate = read_settings([f"samplerate: {device.get('samplerate', '')}"]).rate
    if rate:
        choices.refuse_rate()
    elif (rate := choices.rate) is None:
        raise Ambiguous(f"{choices.path}: states no sample rate; give its samples a second", "rate")
    choices.unit(Unit("s"))
    choices.pick_run(1)
    keys = [key for key in device if re.fullmatch(r"(probe|analog)\d+", key)]
    picked = [keys[at] for at in choices.pick_signals([device[key] for key in keys])]
    signals = []
    for key in picked:
        if key.startswith("probe"):
            pieces = _pieces(archive, device.get("capturefile", "logic-1"), int(device["unitsize"]), choices)
            signals.append(_logic(pieces, int(device["unitsize"]), int(key[5:]) - 1, rate, choices))
        else:
            check_samples(
                choices.path,
                sum(
                    each.file_size
                    for each in archive.infolist()
                    if each.filename.startswith(f"analog-1-{key[6:]}-")
                )
                / 4,
            )
            value = np.frombuffer(
                b"".join(_pieces(archive, f"analog-1-{key[6:]}", 4, choices)), "<f4"
            ).astype(float)
            check_values(choices.path, device[key], value)
            signals.append(Waveform(np.arange(len(value)) / rate, value))
    held, notes = (
        all(key.startswith("probe") for key in picked),
        [f"a sigrok session at {rate:.9g} samples a second"],
    )
    return Reading(
        [device[key] for key in picked], signals, notes, float(signals[0].time[-1]), held, 1 / rate
    )


def _pieces(archive: zipfile.ZipFile, stem: str, size: int, choices: Choices) -> Iterator[bytes]:
    names = sorted(
        (name for name in archive.namelist() if re.fullmatch(re.escape(stem) + r"(-\d+)?", name)),
        key=lambda name: (len(name), name),
    )
    if not names or (names != [stem] and names != [f"{stem}-{count}" for count in range(1, len(names) + 1)]):
        raise InputError(f"{choices.path}: lacks some of its samples, those of {stem}")
    for name in names:
        with archive.open(name) as file:
            while piece := file.read(size * CHUNK_BYTES):
                yield piece


def _logic(pieces: Iterator[bytes], size: int, bit: int, rate: float, choices: Choices) -> Waveform:
    places, levels, seen, kept = [], [], 0, 0
    for piece in pieces:
        level = np.frombuffer(piece, np.uint8)[bit // 8 :: size] >> bit % 8 & 1
        wanted = np.flatnonzero(
            np.r_[True, level[1:-1] != level[:-2], True][: len(level)] | (not choices.changes_only)
        )
        check_samples(choices.path, kept := kept + len(wanted))
        places.append(seen + wanted)
        levels.append(level[wanted])
        seen += len(level)
    return Waveform(np.concatenate(places) / rate, np.concatenate(levels).astype(float))
