"""Work out where a run's errors come from."""

from dataclasses import replace

import numpy as np

from tem_circuits.netlist import netlist_of
from temloop.bench.board import Circuit, Encoder
from temloop.bench.causes import surroundings_causes
from temloop.bench.disturbance import (
    board_behind,
    expected_noise,
    noise_of_parts,
    noisiest_part,
)
from temloop.bench.engines import Progress, play
from temloop.bench.spice import Simulation
from temloop.bench.stimulus import Stimulus, event_reach, until
from temloop.bench.traces import shown_from
from temloop.bench.trial import decode_with
from temloop.calibration import Calibration
from temloop.decoder.bound import cramer_rao
from temloop.model.noise import Noise
from temloop.model.records import DecodedEvents, Events, Spikes
from temloop.model.score import rms, score
from temloop.report.result import Budget, Cause, Errors
from temloop.scenario import Scenario

MOST_BOUND_EVENTS = 200
SOLVER_EVENTS, LEAST_SOLVER_EVENTS = 6, 3
# ngspice's own error falls with the square of its step.
FINER_STEP, FINER_TOLERANCE = 3.0, 10.0


def play_finely(
    scenario: Scenario, stimulus: Stimulus, circuit: Circuit | Encoder, progress: Progress
) -> Simulation:
    """The start of the same stimulus and noise, with tighter solver settings, and with traces."""
    reach, events = event_reach(scenario), stimulus.events
    if events is None:
        short = until(stimulus, shown_from(scenario, stimulus) + 2 * (SOLVER_EVENTS + 1) * reach)
    else:
        short = until(stimulus, float(events.time[:SOLVER_EVENTS].max(initial=0.0)) + 2 * reach)
    if isinstance(circuit, Circuit):
        # The noise and the warming are spread over the whole run, so the short one must keep its length.
        circuit = replace(circuit, span=stimulus.duration)
    usual = circuit.solver
    solver = replace(usual, max_step=usual.max_step / FINER_STEP, reltol=usual.reltol / FINER_TOLERANCE)
    return play(scenario, short, circuit.with_solver(solver), traces=True, progress=progress)


def solver_errors(
    scenario: Scenario, calibration: Calibration, usual: Spikes, fine: Spikes
) -> tuple[Errors | None, int]:
    """How events decoded from the two runs' exact edges differ, and on how many that was measured.

    A difference that all events share is left out, because the calibration absorbs it. So are flagged events,
    which both runs may have invented.
    """
    clock, end = 1 + scenario.board.clock_error_ppm * 1e-6, fine.until

    def decoded(spikes: Spikes) -> DecodedEvents:
        early = spikes[spikes.time < end]
        return decode_with(
            calibration, replace(early, time=early.time * clock, until=end * clock, tick=scenario.board.tick)
        )

    reference = decoded(fine)
    truth = reference[(reference.time < end - 1.5 * event_reach(scenario)) & (reference.status == "ok")]
    moved = score(decoded(usual), truth, scenario.machine.time_scale)
    if moved.found < LEAST_SOLVER_EVENTS:
        return None, 0
    scatter = (float(np.std(errors, ddof=1)) for errors in (moved.time_errors, moved.amplitude_errors))
    return Errors(*scatter), moved.found


def bound_errors(
    scenario: Scenario, calibration: Calibration, events: Events, noise: Noise, *, timer: bool
) -> Errors:
    """The Cramér-Rao bound for this noise, with or without the timer's errors."""
    machine, signal = scenario.machine, scenario.signal
    noise += Noise(timing=scenario.board.jitter * timer)
    if noise == Noise() and not timer:
        return Errors(0.0, 0.0)
    # A circuit is known only through its calibration, whose kernel is the response to one whole event.
    # For steps that is not the kernel that input noise passes through.
    if (
        calibration.quality.fitted
        and (scenario.engine == "spice" or scenario.is_real)
        and not signal.variation
        and not (noise.input and signal.kind == "steps")
    ):
        (machine, signal), noise = calibration.setup(), replace(noise, input=noise.input / signal.area)
        machine = replace(machine, noise_kernels=())
    time_std, amplitude_std = cramer_rao(
        replace(machine, noise=noise), signal, events, tick=scenario.board.tick * timer
    )
    return Errors(rms(time_std) / scenario.machine.time_scale, rms(amplitude_std / events.amplitude))


def all_noise(scenario: Scenario) -> Noise:
    """The stated noise and the parts', without the timer's."""
    return replace(expected_noise(scenario), timing=scenario.machine.noise.timing)


def error_budget(
    scenario: Scenario, calibration: Calibration, events: Events, usual: Spikes, fine: Spikes | None
) -> Budget | None:
    """`usual` and `fine` are ngspice's edges at the run's solver settings and from `play_finely`."""
    kept = np.flatnonzero(np.isfinite(events.time) & (np.abs(events.amplitude) > 0))[:MOST_BOUND_EVENTS]
    if not len(kept):
        return None
    events, validity = events[kept], calibration.machine.validity
    circuit = board_behind(scenario) if scenario.is_real else None

    def bounded(noise: Noise, what: str, remedy: str, *, timer: bool = False) -> Cause:
        return Cause(
            bound_errors(scenario, calibration, events, noise, timer=timer),
            f"computed: the bound for {what} alone",
            remedy,
        )

    stated = scenario.machine.noise
    causes = {
        "timer": bounded(
            Noise(),
            "the timer's tick and jitter",
            "use a faster clock with less jitter, or fire more spikes an event",
            timer=True,
        ),
        "noise": bounded(stated, "the scenario's [noise]", "lower the noise, or make the events larger"),
    }
    gain_change = 0.0
    if circuit and scenario.part_noise:
        parts = noise_of_parts(circuit)
        causes["part noise"] = bounded(
            replace(parts, comparator=0.0), "the resistors' and op-amps' noise", _quieter(circuit)
        )
        causes["comparator noise"] = bounded(
            Noise(comparator=parts.comparator),
            "the noise at the comparators",
            "raise circuit.trip_level, or choose a quieter comparator than the "
            f"{circuit.build.chips.comparator.name}",
        )
    if circuit and scenario.stimulus.recording is None:
        around, gain_change = surroundings_causes(scenario, circuit, events)
        causes |= around
    if scenario.signal.variation and isinstance(events, DecodedEvents):
        sound = events[events.status == "ok"] or events
        causes["recording"] = Cause(
            Errors(
                rms(sound.time_std) / scenario.machine.time_scale, rms(sound.amplitude_std / sound.amplitude)
            ),
            "estimated by the decoder, from the background and from how the events differ from their shapes",
            "record with less noise, as no machine does better than its input",
        )
    causes["calibration"] = Cause(
        Errors(validity.time_std / scenario.machine.time_scale, validity.relative_amplitude_std),
        "estimated by the calibration, from known events that it held out",
        "calibrate on more events (calibration.count), spaced like the test's",
    )
    solver, count = (None, 0) if fine is None else solver_errors(scenario, calibration, usual, fine)
    if solver:
        causes["solver"] = Cause(
            solver,
            f"measured: how {count} events scatter when ngspice is run again more finely",
            "shorten circuit.solver.max_step; a real board has no such error",
        )
    bound = bound_errors(scenario, calibration, events, all_noise(scenario), timer=True)
    return Budget(bound=bound, causes=causes, gain_change=gain_change)


def _quieter(circuit: Circuit) -> str:
    role, share = noisiest_part(circuit)
    labels = {each.role: each for section in netlist_of(circuit) for each in section.components}
    part = labels[role.partition("'")[0]]
    change = f"choose a quieter op-amp than the {part.chip.name}" if part.chip else "lower circuit.impedance"
    return f"{change}: {part.label} ({part.role}) makes {share:.0%} of its power"
