"""Decode a file, with the machine from a scenario or a calibration."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

from temloop.decoder import Decoder, Method
from temloop.files.text import FilePath
from temloop.link.sources import iter_spikes
from temloop.model.errors import InputError
from temloop.model.machine import Machine
from temloop.model.records import DecodedEvents
from temloop.model.signal import Signal
from temloop.report.findings import findings

MEANINGS = {
    "misfit": "their spikes don't fit the machine and its stated noise",
    "few-spikes": "they fired too few spikes to be fixed and checked; lower the threshold",
    "uncertain": "the data barely fix them",
    "gap": "spikes were lost near them",
    "out-of-range": "their size or sign is outside what was calibrated",
    "restarted": "their times count from a reset of the board",
}


def load_setup(
    scenario: FilePath | None, calibration: FilePath | None, method: Method = "refined"
) -> tuple[Machine, Signal]:
    """The machine and the signal class. A calibration's machine wins, except with the method `ideal`."""
    machine = signal = None
    # Each reader is imported only if it is needed, which keeps a small decode quick.
    if scenario is not None:
        from temloop.scenario import load_scenario

        loaded = load_scenario(scenario)
        machine, signal = loaded.machine_at_host, loaded.signal
        if loaded.part_noise and (calibration is None or method == "ideal"):
            from temloop.bench.disturbance import expected_machine

            machine = expected_machine(loaded)
    if calibration is not None:
        from temloop.files.calibration import read_calibration

        measured = read_calibration(calibration)
        try:
            return replace(measured, nominal=machine or measured.nominal).setup(signal, method)
        except InputError as error:
            raise InputError(f"{calibration}: {error}") from error
    if machine is None or signal is None:
        raise InputError("decoding needs a machine: give --scenario, --calibration, or both")
    return machine, signal


def decode_file(
    spikes: FilePath,
    *,
    scenario: FilePath | None = None,
    calibration: FilePath | None = None,
    method: Method = "refined",
    alone: bool = False,
    warn: Callable[[str], None] = lambda _: None,
) -> Iterator[DecodedEvents]:
    """The events of a spike table or a recording, batch by batch in flat memory.

    `warn` gets a sentence for each kind of loss and of doubt, and for drift, hum and faulty spikes.
    """
    machine, signal = load_setup(scenario, calibration, method)
    decoder = Decoder(machine, signal, method=method, alone=alone)
    statuses: Counter[str] = Counter()
    for batch in chain(iter_spikes(spikes, channels=len(machine.channels), warn=warn), [None]):
        events = decoder.finish() if batch is None else decoder.feed(batch)
        statuses.update(events.status.tolist())
        yield events
    for sentence in doubts(statuses, decoder, calibrated=calibration is not None and method != "ideal"):
        warn(f"{spikes}: {sentence}")


def doubts(statuses: Counter[str], decoder: Decoder, *, calibrated: bool) -> list[str]:
    """A sentence for each finding, each status other than `ok`, and spikes that made no event."""
    total, sentences = statuses.total(), findings(decoder.conditions, calibrated=calibrated)
    for status, meaning in MEANINGS.items():
        if count := statuses[status]:
            drifted = calibrated and status == "misfit" and 4 * count > total
            advice = "; the board has changed beyond tracking, so calibrate it again" if drifted else ""
            sentences.append(f"{count} of {total} events are `{status}`: {meaning}{advice}")
    if stray_spikes := decoder.stray_spikes:
        sentences.append(
            f"unexpected spikes that were too few for an event were ignored, in {stray_spikes} place(s)"
        )
    return sentences
