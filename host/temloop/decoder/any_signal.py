"""One decoder for every signal class: events, or the samples of a waveform."""

from dataclasses import replace

from temloop.decoder.stream import NO_SPIKES, EventDecoder, Method, in_batches
from temloop.model.checks import require_types
from temloop.model.conditions import Conditions
from temloop.model.errors import InputError
from temloop.model.machine import Machine
from temloop.model.records import DecodedEvents, DecodedWaveform, Spikes
from temloop.model.signal import DIRACS, Signal

Decoded = DecodedEvents | DecodedWaveform

# Fewer samples than this share are hardly known by chance, as at a lone peak.
SPARSE_SHARE = 0.01


class WaveformDecoder:
    stray_spikes = 0

    def __init__(
        self, machine: Machine, signal: Signal, rate: float | None = None, *, learns: bool = True
    ) -> None:
        """Unless it `learns` the noise, its error bars are those of the stated noise."""
        from temloop.decoder.waveform.stream import WaveformRun

        self._setup = machine, signal.bandwidth, rate, learns
        self._runs: list[WaveformRun] = [WaveformRun(*self._setup)]

    @property
    def conditions(self) -> Conditions:
        found = [run.conditions for run in self._runs]
        return replace(
            max(found, key=lambda each: each.noise),
            doubled_spikes=sum(each.doubled_spikes for each in found),
            missed_spikes=sum(each.missed_spikes for each in found),
        )

    @property
    def warnings(self) -> list[str]:
        vague, samples = sum(run.vague for run in self._runs), sum(run.samples for run in self._runs)
        beyond, (machine, bandwidth) = sum(run.beyond for run in self._runs), self._setup[:2]
        sentences = []
        if overbent := sum(run.unbending.overbent for run in self._runs):
            sentences.append(
                f"at {overbent} spike(s) the board bends more than can be undone, so those peaks are poorly "
                "known, as value_std shows: play the signal smaller"
            )
        # Those spikes hardly count, which would pass for a lack of them.
        if vague - overbent > SPARSE_SHARE * samples:
            sentences.append(
                f"{vague / samples:.0%} of the samples are hardly known, as value_std shows. Spikes fell to "
                f"{min(run.least_rate for run in self._runs):.4g} a second there, and a bandwidth of "
                f"{bandwidth:g} Hz needs over {2 * bandwidth:g} a second at all times: lower the threshold "
                "or the step, or raise the bias"
            )
        if beyond:
            sentences.append(
                f"{beyond} sample(s) swing further than {machine.validity.most_amplitude:.3g}, past which "
                "the board clips or its bend wasn't calibrated: play the signal smaller, or calibrate on a "
                "larger one"
            )
        return sentences

    def feed(self, spikes: Spikes) -> DecodedWaveform:
        found = [self.finish()] if spikes.restarted else []
        return DecodedWaveform.join([*found, *map(self._runs[-1].add, in_batches(spikes))])

    def finish(self) -> DecodedWaveform:
        rest = self._runs[-1].add(NO_SPIKES, last=True)
        self._runs.append(type(self._runs[-1])(*self._setup))
        return rest


class Decoder:
    """Decodes a stream batch by batch, in flat memory. How it is batched doesn't change the result.

    It gives DecodedEvents; or for a bandlimited signal a DecodedWaveform, at `rate` samples a second.
    With `alone`, the method `ideal` or `approx` runs as the paper states it, with no fit behind it.
    Fails with InputError if the method can't serve the machine, or on spikes that are out of order or
    on a channel that the machine lacks.
    """

    def __init__(
        self,
        machine: Machine,
        signal: Signal = DIRACS,
        *,
        method: Method = "refined",
        alone: bool = False,
        rate: float | None = None,
    ) -> None:
        require_types(machine=(machine, Machine), signal=(signal, Signal))
        if signal.bandwidth and (method != "refined" or alone):
            raise InputError("the methods ideal and approx find events, and a bandlimited signal has none")
        if rate is not None and not signal.bandwidth:
            raise InputError("a rate goes with a bandlimited signal; `rebuild` turns events into samples")
        self.signal = signal
        self._inner = (
            WaveformDecoder(machine, signal, rate)
            if signal.bandwidth
            else EventDecoder(machine, signal, method=method, alone=alone)
        )

    @property
    def stray_spikes(self) -> int:
        """How often a spike that the machine doesn't predict has led to no event."""
        return self._inner.stray_spikes

    @property
    def conditions(self) -> Conditions:
        """The drift, hum and noise as they now stand, and all the faulty spikes so far."""
        return self._inner.conditions

    @property
    def warnings(self) -> list[str]:
        """A sentence for each way in which the spikes so far were too few, or the signal too large."""
        return self._inner.warnings

    def feed(self, spikes: Spikes) -> Decoded:
        """What is settled by the batch's last spike or its `until`."""
        require_types(spikes=(spikes, Spikes))
        return self._inner.feed(spikes)

    def finish(self) -> Decoded:
        """What is still open when the stream ends."""
        return self._inner.finish()


def decode(
    spikes: Spikes,
    machine: Machine,
    signal: Signal = DIRACS,
    *,
    method: Method = "refined",
    alone: bool = False,
    rate: float | None = None,
) -> Decoded:
    """The events, or the waveform, that made `machine` fire these spikes."""
    require_types(spikes=(spikes, Spikes))
    decoder = Decoder(machine, signal, method=method, alone=alone, rate=rate)
    return joined([decoder.feed(spikes), decoder.finish()], signal)


def joined(batches: list[Decoded], signal: Signal) -> Decoded:
    kind = DecodedWaveform if signal.bandwidth else DecodedEvents
    return kind.join(batches)  # type: ignore[arg-type]


def decode_waveform(
    spikes: Spikes, machine: Machine, signal: Signal, rate: float | None = None
) -> DecodedWaveform:
    decoder = WaveformDecoder(machine, signal, rate)
    return DecodedWaveform.join([decoder.feed(spikes), decoder.finish()])
