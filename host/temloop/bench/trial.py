"""The steps of trying one board, with no files: record, calibrate, decode."""

from dataclasses import dataclass, replace

from temloop.bench.disturbance import expected_machine, stated_gain_std
from temloop.bench.engines import Board, Progress, play
from temloop.bench.mcu import Capture, capture, transmit
from temloop.bench.samples import within_recording
from temloop.bench.spice import Simulation
from temloop.bench.stimulus import Purpose, Stimulus, draw_stimulus, listed_events
from temloop.bench.waveforms import Played
from temloop.calibration import Calibration, calibrate
from temloop.calibration.limits import check_sizes
from temloop.calibration.result import Quality
from temloop.decoder import Method
from temloop.decoder.stream import BATCH, EventDecoder, in_batches
from temloop.files.tables import read_annotations
from temloop.model.errors import InputError
from temloop.model.kernels import InBand, Unfiltered
from temloop.model.records import DecodedEvents, Events, Spikes
from temloop.model.score import MATCH_WITHIN, score
from temloop.report.result import Outcome
from temloop.scenario import Scenario
from temloop.scenario.loading import blaming

NOT_CALIBRATED = (
    "skipped: the model engine plays the scenario's own machine, which is decoded as it is stated. "
    "A real board must be calibrated; the engine spice shows what that costs"
)


@dataclass(frozen=True, eq=False)
class Take:
    """One stimulus, what the machine made of it, and what the host received."""

    stimulus: Stimulus
    simulation: Simulation
    capture: Capture


def record(
    scenario: Scenario,
    purpose: Purpose,
    circuit: Board,
    *,
    seed: int,
    port: bool = True,
    progress: Progress | None = None,
) -> Take:
    """Draw a stimulus, play it, and send the spikes through the mcu, and with `port` through a pty."""
    stimulus = draw_stimulus(scenario, purpose, seed=seed)
    simulation = play(scenario, stimulus, circuit, progress=progress)
    send = capture if port else transmit
    with blaming(scenario.name):
        received = send(simulation.spikes, scenario.board, duration=stimulus.duration, seed=stimulus.seed)
    return Take(stimulus, simulation, received)


def check_known_events(scenario: Scenario) -> None:
    """Refuse now what the calibration would refuse after the simulation."""
    if scenario.signal.bandwidth:
        return
    listed = listed_events(scenario, "calibration")
    with blaming(f"{scenario.name}: calibration"):
        check_sizes(scenario.calibration.count if listed is None else len(listed))


def calibrate_from(scenario: Scenario, known: Take) -> Calibration:
    if known.stimulus.recording:
        with blaming(f"{scenario.name}: calibration"):
            return calibrate(
                known.capture.spikes,
                known.stimulus.recording,
                nominal=scenario.nominal,
                signal=scenario.signal,
                gain_std=stated_gain_std(scenario),
            )
    assert known.stimulus.events is not None
    return calibrate_on(scenario, known.capture.spikes, known.stimulus.events)


def calibrate_on(scenario: Scenario, spikes: Spikes, known: Events) -> Calibration:
    """The fitted machine; or the scenario's own, if the model played that, and it decodes `known` better.

    A fitted kernel is smooth. It rounds the corners of an ideal one, which a pulse would round anyway.
    The scenario's machine is no calibration, and its `quality` says so.
    """
    nominal, signal = scenario.machine_at_host, scenario.signal
    with blaming(f"{scenario.name}: calibration"):
        fitted: Calibration = calibrate(
            spikes, known, nominal=scenario.nominal, signal=signal, gain_std=stated_gain_std(scenario)
        )
    if (
        scenario.engine != "model"
        or scenario.is_real
        or scenario.circuit.filter
        or signal.kind == "pulses"
        or signal.variation
        or (signal.kind == "steps" and nominal.noise.input)
    ):
        return fitted
    # A calibration's kernel is the response to one event, and a step undoes the derivative.
    channels = tuple(
        replace(channel, kernel=replace(channel.kernel, derivative=False))
        if signal.kind == "steps" and not isinstance(channel.kernel, Unfiltered | InBand)
        else channel
        for channel in nominal.channels
    )
    exact = replace(
        fitted,
        machine=replace(
            expected_machine(scenario), channels=channels, clock_error=fitted.machine.clock_error
        ),
    )
    result = score(decode_with(exact, spikes), known, nominal.time_scale)
    time_rms = result.time_rms * nominal.time_scale
    if result.missed or result.invented or not time_rms < fitted.quality.held_out_time_rms:
        return fitted
    quality = Quality(fitted=False, events=len(known), spikes=len(spikes), warnings=(NOT_CALIBRATED,))
    return replace(exact, quality=quality)


def decode_with(
    calibration: Calibration, spikes: Spikes, method: Method = "refined", progress: Progress | None = None
) -> DecodedEvents:
    """What `temloop decode --calibration` gives. An InputError says that the method doesn't apply."""
    decoder, found = EventDecoder(*calibration.setup(None, method), method=method), []
    for done, batch in enumerate(in_batches(spikes), 1):
        found.append(decoder.feed(batch))
        if progress and done * BATCH < len(spikes):
            progress(done * BATCH / len(spikes))
    return DecodedEvents.join([*found, decoder.finish()])


def true_events(scenario: Scenario, stimulus: Stimulus) -> Events | None:
    """Those that are drawn; or those listed for a recording, in the time and unit that it is played in."""
    file, played = scenario.stimulus.truth, stimulus.played
    if not (file and played and played.cut):
        return stimulus.events
    if scenario.signal.bandwidth:
        raise InputError(f"{scenario.name}: stimulus.truth lists events, and a bandlimited signal has none")
    listed, cut = read_annotations(file), played.cut
    time = played.span[0] + (listed.time - cut.start) * cut.stretch
    inside = (time >= played.span[0]) & (time <= played.span[1])
    if len(listed) and not inside.any():
        raise InputError(
            f"{file}: none of its times, {listed.time[0]:g} to {listed.time[-1]:g} s, is in the recording"
        )
    return Events(time[inside], cut.gain * listed.amplitude[inside])


def judge(
    scenario: Scenario,
    calibration: Calibration,
    spikes: Spikes,
    truth: Events | None,
    method: Method,
    played: Played | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """Decode with one method, and only then compare with the truth."""
    try:
        events = decode_with(calibration, spikes, method, progress)
    except InputError as error:
        return Outcome(None, refusal=str(error))
    events = within_recording(events, scenario, played) if played else events
    scale, within = scenario.machine.time_scale, pairing_distance(scenario, recorded=bool(played))
    return Outcome(events, None if truth is None else score(events, truth, scale, within=within))


def pairing_distance(scenario: Scenario, *, recorded: bool) -> float:
    """A recording's annotation may mark a pulse's start, its peak, or anything between."""
    scale, starts = scenario.machine.time_scale, [each.outline().start for each in scenario.signal.pulses]
    return MATCH_WITHIN * scale + (scale - min(starts, default=0.0)) * recorded
