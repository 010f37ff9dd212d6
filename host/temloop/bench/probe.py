"""Try a user's encoder first: whether it works, how long it responds, and how finely to solve it."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

import numpy as np

from tem_circuits.solving import SOFT_START
from tem_circuits.spec import Solver
from temloop.bench.board import Encoder, build_encoder
from temloop.bench.pins import END, STARTS, Trial, sticks
from temloop.bench.spice import Simulation, simulate
from temloop.bench.stimulus import Stimulus, draw_stimulus, edge_time, event_reach, pattern
from temloop.files.atomic import write_atomically
from temloop.model.errors import InputError
from temloop.model.records import Events, Waveform
from temloop.model.score import rms
from temloop.model.signal import render
from temloop.scenario import Scenario
from temloop.scenario.loading import blaming
from temloop.scenario.own_encoder import Probed, stand_in

PLOT = "pins.png"
# A trial that shows no end of a response is run again, so many times longer, so often.
LONGER, MOST_LENGTHENINGS = 6, 3
# A waveform's trial is bursts of so many cycles at half the bandwidth, so many cycles apart.
BURST_CYCLES, PERIOD_IN_CYCLES = 2, 6
# A tail goes on after its last spike.
REACH_BEYOND_SPIKES = 1.5
# Each refinement halves the step, and takes a tenth of the tolerance.
FIRST_RELTOL, TIGHTER, MOST_REFINEMENTS = 1e-5, 10.0, 3
# A failed run is tried again with its step, but not its tolerance. So a short step wins within this factor.
PREFERRED = 3.0
STEPS_A_PERIOD, STEPS_AN_INTERVAL = 500, 8
# The solver has converged when finer settings move the intervals by under half a tick, or by this share.
CONVERGED = 1e-5
# For a small circuit, half a minute of ngspice and a whole one.
MOST_TRIAL_STEPS, MOST_RUN_STEPS = 1_500_000, 3_000_000
# It has stuck if it fires nothing in this last share of the signal.
LAST_SHARE = 0.2


def probed(
    scenario: Scenario,
    plots: Path | None = None,
    *,
    draws: bool = True,
    progress: Callable[[float], object] = lambda done: None,
) -> Scenario:
    """The scenario with what trials of its own encoder show. Any other scenario comes back as it is.

    Fails with InputError if the circuit never fires, never stops or sticks. If it `draws`, the message names
    a plot of the pins, in the folder `plots` or in a temporary one.
    """
    if not scenario.circuit.encoder or scenario.probed:
        return scenario
    progress(0.0)
    trial = _telling_trial(scenario, second=False)
    if trial.fault() or trial.is_faint:
        powered = _telling_trial(scenario, second=True)
        if powered.fault():
            shown = trial if trial.fault() and not trial.is_faint else powered
            _fail(scenario, shown.fault(), shown.encoder, shown.simulation, plots, draws)
        trial = powered
    if not (scenario.states_machine or scenario.signal.bandwidth):
        channel = stand_in(scenario.signal, REACH_BEYOND_SPIKES * trial.reach)
        scenario = replace(scenario, machine=replace(scenario.machine, channels=(channel,)))
    progress(0.5)
    solver, warnings = _converged(scenario, trial)
    progress(1.0)
    lead = float(STARTS[0] * trial.period) if len(trial.idle) or solver.soft_start else 0.0
    return replace(scenario, probed=Probed(solver.max_step, solver.reltol, solver.soft_start, lead, warnings))


def encoder_of(scenario: Scenario) -> Encoder:
    """The scenario must have been `probed`."""
    found = scenario.probed
    assert found
    with blaming(scenario.name):
        solver = Solver(max_step=found.max_step, reltol=found.reltol, soft_start=found.soft_start)
        return build_encoder(scenario, solver, found.lead)


def check_not_stuck(
    scenario: Scenario, stimulus: Stimulus, simulation: Simulation, plots: Path | None
) -> None:
    """A long signal can latch a circuit that passed its trial."""
    if stimulus.events is not None:
        times = stimulus.events.time
        late = times[int((1 - LAST_SHARE) * len(times))] if len(times) * LAST_SHARE >= 2 else 0.0
    else:
        late = stimulus.played.span[1] - LAST_SHARE * np.ptp(stimulus.played.span) if stimulus.played else 0.0
    if (
        scenario.circuit.encoder
        and not scenario.stimulus.recording
        and 0 < simulation.spikes.time.max(initial=0) < late
    ):
        encoder = encoder_of(scenario)
        _fail(scenario, sticks(encoder, simulation), encoder, simulation, plots, True)


def _telling_trial(scenario: Scenario, *, second: bool) -> Trial:
    """The shortest in which a response ends. If none does: the longest, or the first if it never fired.

    A `second` try is solved more tightly, from supplies that rise: an operating point can balance an
    oscillator on its unstable point, which no real start does.
    """
    bandwidth, trials = scenario.signal.bandwidth, []
    period = 2 * PERIOD_IN_CYCLES / bandwidth if bandwidth else 2 * event_reach(scenario)
    for _ in range(1 + MOST_LENGTHENINGS):
        solver = Solver(max_step=period / STEPS_A_PERIOD, reltol=FIRST_RELTOL)
        if second:
            solver = replace(solver, reltol=FIRST_RELTOL / 10, soft_start=SOFT_START * period)
        trials.append(trial := _resolved(scenario, solver, period))
        if trial.is_settled or trial.mistimed or (len(trial.idle) and not trial.reach):
            return trial
        if trial.is_cut_short:
            return trials[max(len(trials) - 2, 0)]
        period *= LONGER
    return trials[-1] if trials[-1].reach else trials[0]


def _resolved(scenario: Scenario, solver: Solver, period: float) -> Trial:
    """In a step as long as an interval, Newton's method can land on a trigger's other state."""
    trial = _tried(scenario, solver, period, END)
    step = max(trial.usual_interval / STEPS_AN_INTERVAL, 2 * END * period / MOST_TRIAL_STEPS)
    if trial.is_cut_short or trial.mistimed or solver.max_step < 2 * step:
        return trial
    return _tried(scenario, replace(solver, max_step=step), period, END)


def _tried(scenario: Scenario, solver: Solver, period: float, periods: float) -> Trial:
    signs, waveform = _excitations(scenario, period)
    time = np.append(waveform.time[waveform.time < periods * period], periods * period)
    with blaming(scenario.name):
        encoder = replace(build_encoder(scenario, solver), time_scale=period / 4)
        played = Waveform(time, np.interp(time, waveform.time, waveform.value))
        return Trial(
            encoder, simulate(encoder, played, traces=True, most_steps=MOST_TRIAL_STEPS), period, signs
        )


def _excitations(scenario: Scenario, period: float) -> tuple[tuple[int, ...], Waveform]:
    """The largest events that the scenario plays, or bursts of a tone at its waveform's peak."""
    signal, starts = scenario.signal, STARTS * period
    if signal.bandwidth:
        recording = draw_stimulus(scenario, seed=0).recording
        assert recording
        phase = np.linspace(0, 1, 32 * BURST_CYCLES + 1)
        burst = np.abs(recording.value).max() * np.sin(2 * np.pi * BURST_CYCLES * phase)
        time = np.add.outer(starts, phase * 2 * BURST_CYCLES / signal.bandwidth).ravel()
        return (1, 1, 1), Waveform(time, np.tile(burst, len(starts)))
    drawn = pattern(scenario)
    signs = {"positive": (1, 1, 1), "negative": (-1, -1, -1)}.get(drawn.signs, (1, -1, 1))
    onset = signal.pulse.outline().start if signal.pulse else 0.0
    events = Events(starts - onset + edge_time(scenario), drawn.amplitude[1] * np.array(signs, float))
    return signs, render(events, signal, duration=END * period, edge=edge_time(scenario))


def _converged(scenario: Scenario, trial: Trial) -> tuple[Solver, tuple[str, ...]]:
    """The coarsest settings that finer ones agree with; or else the finest that a whole run can afford."""
    solver, usual = trial.encoder.solver, trial.usual_interval
    periods = float(STARTS[0] if len(trial.idle) else STARTS[1])
    enough = max(scenario.board.tick / 2, CONVERGED * usual)
    duration = max(draw_stimulus(scenario, each, seed=0).duration for each in ("calibration", "test"))
    stated = scenario.circuit.solver
    if stated.max_step and stated.reltol:
        return solver, ()

    def refined(first: Solver, tighter: float) -> tuple[float, Solver]:
        """How far finer settings move the intervals of the last that a run can afford, and those."""
        best, moved = _tried(scenario, first, trial.period, periods), np.inf
        for _ in range(MOST_REFINEMENTS):
            own = best.encoder.solver
            closer = replace(own, max_step=own.max_step / 2, reltol=own.reltol / tighter)
            finer = _tried(scenario, closer, trial.period, periods)
            if finer.simulation.retried or finer.simulation.steps > MOST_TRIAL_STEPS:
                break
            moved = _moved(best, finer)
            if moved <= enough or finer.simulation.steps * duration > MOST_RUN_STEPS * periods * trial.period:
                break
            best = finer
        return moved, best.encoder.solver

    step, reltol = 2 * duration / MOST_RUN_STEPS, solver.reltol
    moved, solver = refined(solver, TIGHTER)
    # A switch with no delay of its own trips early within a step, whatever the tolerance, so try short steps.
    if moved > enough and step < solver.max_step / 2:
        stepped = refined(replace(solver, max_step=step, reltol=reltol), 1.0)
        moved, solver = stepped if stepped[0] < PREFERRED * moved else (moved, solver)
    if moved <= enough:
        return solver, ()
    how = (
        f"the last refinement moved the intervals by {moved:.2g} s"
        if np.isfinite(moved)
        else "finer ones fail, or fire other spikes"
    )
    return solver, (
        f"ngspice has not converged at max_step={solver.max_step:.3g} and reltol={solver.reltol:g}: {how}. "
        "A real circuit has no such error; to lessen it, state both in [circuit.solver], with a shorter step",
    )


def _moved(coarse: Trial, fine: Trial) -> float:
    """The scatter of the changes, since a calibration absorbs one that all intervals share.

    Idle intervals are all alike, so what they share is the only sign of an error that a signal would vary.
    """
    first, second = coarse.signature, fine.signature
    count = min(len(first), len(second))
    if not count:
        return 0.0 if len(first) == len(second) else np.inf
    changes = first[:count] - second[:count]
    return rms(changes) if len(coarse.idle) else float(np.std(changes))


def _fail(
    scenario: Scenario, fault: str, encoder: Encoder, simulation: Simulation, plots: Path | None, draws: bool
) -> NoReturn:
    from temloop.report.pins import pins_picture

    message = f"{scenario.name}: {encoder.model.path.name}: {fault}"
    if draws:
        folder = plots or Path(tempfile.mkdtemp(prefix="temloop-"))
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(
            folder / PLOT, pins_picture(simulation.traces, simulation.spikes, encoder.logic_threshold)
        )
        message += f". Its pins are plotted in {folder / PLOT}"
    raise InputError(message)
