"""Decode a file, with the machine from a scenario or a calibration."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from temloop.decoder import Decoded, Decoder, Method
from temloop.decoder.samples import Rebuilder, usual_rate
from temloop.decoder.stream import in_batches
from temloop.files.outputs import check_folder, check_not_inputs, write_files
from temloop.files.text import FilePath
from temloop.files.wav import writing_wav
from temloop.link.receiver import Receiver
from temloop.link.sources import ANY_SOURCE, SpikeSource, iter_spikes
from temloop.link.statistics import LinkStatistics
from temloop.model.errors import InputError
from temloop.model.machine import Machine
from temloop.model.records import DecodedEvents, DecodedWaveform, Spikes
from temloop.model.signal import DIRACS, Signal
from temloop.report.findings import MEANINGS, findings
from temloop.report.logbook import Logbook


class Setup(NamedTuple):
    """What the decoder is given, and the signal class as it was stated, with its events' shape."""

    machine: Machine
    signal: Signal
    stated: Signal
    calibrated: bool


def load_setup(scenario: FilePath | None, calibration: FilePath | None, method: Method = "refined") -> Setup:
    """A calibration's machine wins, except with the method `ideal`."""
    machine = signal = None
    # Each reader is imported only if it is needed, which keeps a small decode quick.
    if scenario is not None:
        from temloop.scenario import load_scenario

        loaded = load_scenario(scenario)
        machine, signal = loaded.nominal, loaded.signal
        if not (machine or calibration):
            raise InputError(
                f"{scenario}: has only a circuit, so decoding needs --calibration: `temloop run` writes one"
            )
        disturbed = loaded.part_noise or loaded.surroundings.causes
        if machine and disturbed and (calibration is None or method == "ideal"):
            from temloop.bench.disturbance import expected_machine

            machine = expected_machine(loaded)
    if calibration is not None:
        from temloop.files.calibration import read_calibration

        measured = read_calibration(calibration)
        try:
            setup = replace(measured, nominal=machine or measured.nominal).setup(signal, method)
        except InputError as error:
            raise InputError(f"{calibration}: {error}") from error
        return Setup(*setup, signal or measured.signal or DIRACS, method != "ideal")
    if machine is None or signal is None:
        raise InputError("decoding needs a machine: give --scenario, --calibration, or both")
    return Setup(machine, signal, signal, False)


class Decoding:
    """A decoder, the samples that a rate asks for, and the count of each status."""

    def __init__(self, setup: Setup, method: Method, alone: bool, rate: float | None) -> None:
        bandwidth = setup.signal.bandwidth
        self.setup, self.statuses = setup, Counter[str]()
        self.rate = usual_rate(bandwidth) if bandwidth and rate is None else rate
        self.decoder = Decoder(
            setup.machine, setup.signal, method=method, alone=alone, rate=self.rate if bandwidth else None
        )
        self._rebuilder = None if bandwidth or rate is None else Rebuilder(setup.stated, rate)
        self._until = 0.0

    def printed(self, found: Decoded, batches: Iterable[Spikes], *, last: bool = False) -> Decoded:
        """What is printed of what the decoder found in these batches."""
        if not isinstance(found, DecodedEvents):
            return found
        self.statuses.update(found.status.tolist())
        if self._rebuilder is None:
            return found
        for batch in batches:
            if batch.restarted and self._until:
                raise InputError("the board was reset, so its samples have no single clock: leave --rate out")
            self._until = max(self._until, batch.until, batch.time.max(initial=0.0))
        return self._rebuilder.add(found, until=self._until if last else None)

    def doubts(self) -> list[str]:
        """A sentence for each finding, each status other than `ok`, and spikes that were too few."""
        total, calibrated = self.statuses.total(), self.setup.calibrated
        sentences = findings(self.decoder.conditions, calibrated=calibrated)
        for status, meaning in MEANINGS.items():
            if count := self.statuses[status]:
                drifted = calibrated and status == "misfit" and 4 * count > total
                advice = "; the board has changed beyond tracking, so calibrate it again" if drifted else ""
                sentences.append(f"{count} of {total} events are `{status}`: {meaning}{advice}")
        return sentences + self.decoder.warnings


def decode_file(
    spikes: FilePath,
    *,
    scenario: FilePath | None = None,
    calibration: FilePath | None = None,
    method: Method = "refined",
    alone: bool = False,
    rate: float | None = None,
    wav: FilePath | None = None,
    report: FilePath | None = None,
    source: SpikeSource = ANY_SOURCE,
    warn: Callable[[str], None] = lambda _: None,
) -> Iterator[Decoded]:
    """The events of a spike table or a recording, batch by batch in flat memory.

    For a bandlimited signal, or with a `rate`, they are samples of the input. `wav` is a file for those.
    `report` is a file for a page on the capture, which is written after the last batch.
    `warn` gets a sentence for each kind of loss and of doubt, and for drift, hum and faulty spikes.
    """
    decoding = Decoding(load_setup(scenario, calibration, method), method, alone, rate)
    decoder, channels = decoding.decoder, len(decoding.setup.machine.channels)
    check_not_inputs([wav, report], [spikes, scenario, calibration])
    if report:
        check_folder(Path(report).parent)
    log, receiver = Logbook() if report else None, Receiver()
    batches = iter_spikes(spikes, channels=channels, warn=warn, source=source, receiver=receiver)
    with ExitStack() as stack:
        if wav and decoding.rate is None:
            raise InputError(f"{wav}: events become samples only with --rate")
        append = stack.enter_context(writing_wav(Path(wav), decoding.rate or 0)) if wav else None
        for part in chain(chain.from_iterable(map(log.batches if log else in_batches, batches)), [None]):
            found = decoder.finish() if part is None else decoder.feed(part)
            if log:
                log.note(part, found, decoder)
            printed = decoding.printed(found, [] if part is None else [part], last=part is None)
            if append and isinstance(printed, DecodedWaveform):
                append(printed.value)
            yield printed
    for sentence in decoding.doubts():
        warn(f"{spikes}: {sentence}")
    if report and log:
        given = " and ".join(Path(each).name for each in (calibration, scenario) if each)
        page = _page(Path(spikes).name, given, decoding, log, receiver.statistics)
        write_files(Path(report).parent, {Path(report).name: page})


def _page(name: str, given: str, decoding: Decoding, log: Logbook, link: LinkStatistics) -> str:
    from temloop.report.capture_page import Capture, format_capture

    machine, signal, decoder = decoding.setup.machine, decoding.setup.signal, decoding.decoder
    capture = Capture(
        name=name,
        decoded_with=given,
        machine=machine,
        signal=signal,
        log=log,
        statuses=decoding.statuses,
        conditions=decoder.conditions,
        link=link,
        advice=decoding.doubts() + link.problems(closed=link.frames > 0),
        sparse=bool(signal.bandwidth and decoder.warnings),
    )
    return format_capture(capture)
