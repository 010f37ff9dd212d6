"""Work out where a run's errors come from."""

import math
from dataclasses import replace

import numpy as np

from temloop.bench.engines import Progress, play
from temloop.bench.spice import Circuit, Simulation
from temloop.bench.stimulus import Stimulus, event_reach
from temloop.bench.trial import decode_with
from temloop.calibration import Calibration
from temloop.decoder.bound import cramer_rao
from temloop.model.noise import Noise
from temloop.model.records import DecodedEvents, Events, Spikes, Waveform
from temloop.model.score import rms, score
from temloop.report.result import Budget, Errors
from temloop.scenario import Scenario

MOST_BOUND_EVENTS = 200
SOLVER_EVENTS, LEAST_SOLVER_EVENTS = 6, 3
# ngspice's own error falls with the square of its step.
FINER_STEP, FINER_TOLERANCE = 3.0, 10.0


def play_finely(scenario: Scenario, stimulus: Stimulus, circuit: Circuit, progress: Progress) -> Simulation:
    """The start of the same stimulus and noise, with tighter solver settings, and with traces."""
    reach, events = event_reach(scenario), stimulus.events
    if events is None:
        assert stimulus.recording is not None
        time, value = stimulus.recording.time, stimulus.recording.value
        kept = time <= 2 * (SOLVER_EVENTS + 1) * reach
        short = replace(stimulus, recording=Waveform(time[kept], value[kept]), duration=float(time[kept][-1]))
    else:
        end = min(float(events.time[:SOLVER_EVENTS].max(initial=0.0)) + 2 * reach, stimulus.duration)
        kept = events.time < end
        short = replace(stimulus, events=Events(events.time[kept], events.amplitude[kept]), duration=end)
    usual = circuit.build.solver
    solver = replace(usual, max_step=usual.max_step / FINER_STEP, reltol=usual.reltol / FINER_TOLERANCE)
    finer = replace(circuit, build=replace(circuit.build, solver=solver))
    return play(scenario, short, finer, traces=True, progress=progress)


def solver_errors(
    scenario: Scenario, calibration: Calibration, usual: Spikes, fine: Spikes
) -> tuple[Errors | None, int]:
    """How events decoded from the two runs' exact edges differ, and on how many that was measured.

    A difference that all events share is left out, because the calibration absorbs it.
    """
    clock, end = 1 + scenario.board.clock_error_ppm * 1e-6, fine.until

    def decoded(spikes: Spikes) -> DecodedEvents:
        kept = spikes.time < end
        columns = (spikes.time[kept] * clock, spikes.channel[kept], spikes.polarity[kept])
        return decode_with(calibration, Spikes(*columns, until=end * clock, tick=scenario.board.tick))

    reference = decoded(fine)
    whole = reference.time < end - 1.5 * event_reach(scenario)
    truth = Events(reference.time[whole], reference.amplitude[whole])
    moved = score(decoded(usual), truth, scenario.machine.time_scale)
    if moved.found < LEAST_SOLVER_EVENTS:
        return None, 0
    scatter = (float(np.std(errors, ddof=1)) for errors in (moved.time_errors, moved.amplitude_errors))
    return Errors(*scatter), moved.found


def bound_errors(
    scenario: Scenario, calibration: Calibration, events: Events, *, timer: bool, noise: bool
) -> Errors:
    """The Cramér-Rao bound for the timer's errors, the scenario's noise, or both."""
    machine, signal = scenario.machine, scenario.signal
    stated = replace(machine.noise, input=scenario.machine_at_host.noise.input) if noise else Noise()
    stated = replace(stated, timing=math.hypot(stated.timing, scenario.board.jitter * timer))
    if stated == Noise() and not timer:
        return Errors(0.0, 0.0)
    # A circuit is known only through its calibration, whose kernel is the response to one whole event.
    # For steps that is not the kernel that input noise passes through.
    if scenario.engine == "spice" and not (stated.input and signal.kind == "steps"):
        (machine, signal), stated = calibration.setup(), replace(stated, input=stated.input / signal.area)
    time_std, amplitude_std = cramer_rao(
        replace(machine, noise=stated), signal, events, tick=scenario.board.tick * timer
    )
    return Errors(rms(time_std) / scenario.machine.time_scale, rms(amplitude_std / events.amplitude))


def error_budget(
    scenario: Scenario, calibration: Calibration, events: Events, usual: Spikes, fine: Spikes | None
) -> Budget | None:
    """`usual` and `fine` are ngspice's edges at the run's solver settings and from `play_finely`."""
    kept = np.flatnonzero(np.isfinite(events.time) & (np.abs(events.amplitude) > 0))[:MOST_BOUND_EVENTS]
    if not len(kept):
        return None
    events = Events(events.time[kept], events.amplitude[kept])
    validity = calibration.machine.validity
    solver, solver_events = (None, 0) if fine is None else solver_errors(scenario, calibration, usual, fine)
    return Budget(
        bound=bound_errors(scenario, calibration, events, timer=True, noise=True),
        timer=bound_errors(scenario, calibration, events, timer=True, noise=False),
        noise=bound_errors(scenario, calibration, events, timer=False, noise=True),
        calibration=Errors(validity.time_std / scenario.machine.time_scale, validity.relative_amplitude_std),
        solver=solver,
        solver_events=solver_events,
    )
