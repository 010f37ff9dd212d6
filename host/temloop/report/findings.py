"""A board's conditions in words that an engineer can act on."""

import time

from temloop.decoder import Decoder
from temloop.model.conditions import Conditions

# Noise is told of if it is this many times more or less than expected.
CHANGED_NOISE = 1.3
# A drift or a hum below this share is nothing to act on.
NEGLIGIBLE = 1e-4
NEWS_SECONDS = 1.0
MEANINGS = {
    "misfit": "their spikes don't fit the machine and its stated noise",
    "few-spikes": "they fired too few spikes to be fixed and checked; lower the threshold",
    "uncertain": "the data barely fix them",
    "gap": "spikes were lost near them, or the stream was cut off there",
    "out-of-range": "their size or sign is outside what was calibrated",
    "restarted": "their times count from a reset of the board",
}


def findings(conditions: Conditions, *, calibrated: bool) -> list[str]:
    return list(_by_topic(conditions, calibrated).values())


def _by_topic(found: Conditions, calibrated: bool) -> dict[str, str]:
    since, expected = ("since calibration", "calibrated") if calibrated else ("from the scenario's", "stated")
    remedy = "calibrate it again" if calibrated else "calibrate the board"
    sentences = {
        "offset": abs(found.offset) > NEGLIGIBLE
        and f"drift: the offset has moved {since} by {_percent(found.offset, '+')} of a typical event's "
        "peak. It is tracked and removed; an op-amp with less offset drift would lessen it",
        "scale": abs(found.time_scale) > NEGLIGIBLE
        and f"drift: the filter's time constants have changed {since} by {_percent(found.time_scale, '+')}. "
        f"That is tracked, but a change of gain with it can't be seen: if sizes matter that finely, {remedy}",
        "hum": found.hum > NEGLIGIBLE
        and f"hum at {found.hum_frequency:.2f} Hz, {_percent(found.hum)} of a typical event's peak with its "
        "harmonics. It is tracked and removed; to lessen it, look to the grounds and the input's shield",
        "noise": not 1 / CHANGED_NOISE < found.noise < CHANGED_NOISE
        and f"the noise is {found.noise:.2g} times what was {expected}. The error bars follow what was found",
        "shape": found.shape_error
        and f"the responses differ from the {expected} shape by about {_percent(found.shape_error)}, "
        f"which can't be tracked: {remedy}",
    }
    return {topic: text for topic, text in (sentences | _faults(found)).items() if isinstance(text, str)}


def _faults(found: Conditions) -> dict[str, int | str]:
    return {
        "doubled": found.doubled_spikes
        and f"{found.doubled_spikes} spike(s) were stamped twice, and counted once. "
        "The comparator chatters: give it more hysteresis",
        "missed": found.missed_spikes
        and f"{found.missed_spikes} spike(s) were fired but never stamped, and each cost one equation. "
        "Check the width and the level of the pulses at the timer's pin",
    }


def while_calibrating(found: Conditions) -> list[str]:
    """What a calibration set apart from the machine."""
    peak = "a typical peak after the filter"
    sentences = [
        found.hum and f"hum at {found.hum_frequency:.2f} Hz, {_percent(found.hum)} of {peak}",
        found.offset and f"the offset drifted by {_percent(found.offset, '+')} of {peak}",
        found.time_scale and f"the filter's time constants drifted by {_percent(found.time_scale, '+')}",
        *_faults(found).values(),
    ]
    return [text for text in sentences if isinstance(text, str)]


def _percent(fraction: float, sign: str = "") -> str:
    return f"{100 * fraction:{sign}.2g} %"


class News:
    """Tells of each kind of finding once, when a live decoder first has it."""

    def __init__(self, decoder: Decoder, *, calibrated: bool) -> None:
        self._decoder, self._calibrated = decoder, calibrated
        self._told: set[str] = set()
        self._due = time.monotonic() + NEWS_SECONDS

    def fresh(self) -> list[str]:
        if time.monotonic() < self._due:
            return []
        self._due = time.monotonic() + NEWS_SECONDS
        found = _by_topic(self._decoder.conditions, self._calibrated)
        sentences = [f"so far: {text}" for topic, text in found.items() if topic not in self._told]
        self._told |= found.keys()
        return sentences
