"""The two noise experiments, with the noise of the authors' code: one Gaussian value every 1/64 s."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes

from temloop.decoder import decode_events
from temloop.decoder.bound import cramer_rao
from temloop.model.encoder import encode, input_noise
from temloop.model.machine import NOISE_VALUES_PER_T, Machine, Validity
from temloop.model.noise import Noise
from temloop.model.records import DecodedEvents, Events, Floats
from temloop.model.score import score
from temloop.model.signal import Signal
from temloop.model.triggers import IntegrateAndFire
from temloop.paper.results import Cell, Effort, Result, draw_events, panels
from temloop.paper.setups import AMPLITUDES, STEP_KERNEL, draw_bursts, even_kernels, machine_of
from temloop.report.drawing import BLUE, GREY, ORANGE, RED

GRID = 1 / NOISE_VALUES_PER_T
EVENTS, EVENTS_A_RUN = 1000, 20

STEP_THRESHOLD = 0.001
# σ, then the printed SNR (dB), ε_t, ε_A and SER (dB).
STEP_ROWS = (
    (0.01, 43.33, 2.61e-4, 6.21e-5, 43.11),
    (0.05, 29.63, 0.0015, 2.1509e-4, 24.59),
    (0.1, 23.38, 0.0042, 0.0026, 22.83),
)
# Levels within this have an rms near 1.5, as the printed SNR implies.
MOST_LEVEL = 2.9

SNRS = (10, 15, 20, 30, 40)
# That of the paper's noise-free stream, and one a tenth of it: the paper gives none for this experiment.
DIRAC_THRESHOLDS = (0.11, 0.01)
PRINTED_SNR, PRINTED_TIME_MSE, PRINTED_AMPLITUDE_MSE = 20, 2.5e-3, 1.17e-3


@dataclass(frozen=True, eq=False)
class _Run:
    machine: Machine
    truth: Events
    decoded: DecodedEvents
    duration: float
    bound: tuple[Floats, Floats]


@dataclass(frozen=True, eq=False)
class _Errors:
    """Of every event that was found, whatever its status. The bounds are mean variances."""

    time: Floats
    amplitude: Floats
    true_amplitude: Floats
    time_bound: float
    amplitude_bound: float
    counts: dict[str, Cell]

    @property
    def signal_to_error(self) -> float:
        return _decibels(_mean_square(self.true_amplitude) / _mean_square(self.amplitude))


def _mean_square(values: Floats) -> float:
    return float(np.mean(np.square(values)))


def _decibels(ratio: float) -> float:
    return 10 * math.log10(ratio)


def _run(
    effort: Effort, machine: Machine, signal: Signal, truth: Events, duration: float, density: float
) -> _Run:
    noisy = replace(machine, noise=Noise(input=density))
    spikes = encode(noisy, signal, truth, duration=duration, seed=effort.seed())
    return _Run(
        noisy, truth, decode_events(spikes, noisy, signal), duration, cramer_rao(noisy, signal, truth)
    )


def _pooled(runs: list[_Run]) -> _Errors:
    scores = [score(run.decoded, run.truth, 1.0) for run in runs]
    true = np.concatenate(
        [run.truth.amplitude[each.true_index] for run, each in zip(runs, scores, strict=True)]
    )
    time_bound, amplitude_bound = (
        _mean_square(np.array([run.bound[part] for run in runs])) for part in (0, 1)
    )
    return _Errors(
        np.concatenate([each.time_errors for each in scores]),
        np.concatenate([each.amplitude_errors for each in scores]) * true,
        true,
        time_bound,
        amplitude_bound,
        {name: sum(getattr(each, name) for each in scores) for name in ("missed", "invented", "flagged")},
    )


def _draw_steps(random: np.random.Generator) -> Events:
    steps = draw_bursts(random, EVENTS_A_RUN, (4.0, 6.0))
    level = 0.0
    for index, jump in enumerate(steps.amplitude):
        steps.amplitude[index] = jump if abs(level + jump) <= MOST_LEVEL else -jump
        level += steps.amplitude[index]
    return steps


def _level(steps: Events, time: Floats) -> Floats:
    return np.append(0, np.cumsum(steps.amplitude))[np.searchsorted(steps.time, time, "right")]


def noisy_steps(effort: Effort) -> Result:
    machine, count = machine_of([STEP_KERNEL], IntegrateAndFire(STEP_THRESHOLD)), effort.trials(EVENTS)
    # The paper's decoder knows its kernel exactly. Doubting the time scale would treble the time errors.
    machine = replace(machine, validity=Validity(steady=True))
    rows: list[dict[str, Cell]] = []
    for part, (sigma, snr, time_error, amplitude_error, ser) in enumerate(STEP_ROWS):
        runs = []
        for _ in effort.steps(count // EVENTS_A_RUN, part=part, parts=len(STEP_ROWS)):
            truth = _draw_steps(effort.random)
            duration = truth.time[-1] + STEP_KERNEL.support
            runs.append(_run(effort, machine, Signal("steps"), truth, duration, sigma * math.sqrt(GRID)))
        errors = _pooled(runs)
        levels = np.concatenate([_level(run.truth, np.arange(0, run.duration, GRID)) for run in runs])
        rows.append(
            {
                "σ": sigma,
                "SNR (dB), paper": snr,
                "SNR (dB), ours": _decibels(_mean_square(levels) / sigma**2),
                "ε_t, paper": time_error,
                "ε_t, ours": float(np.abs(errors.time).mean()),
                "SER (dB), paper": ser,
                "SER (dB), ours": errors.signal_to_error,
                "ε_A, paper": amplitude_error,
                "ε_A, ours": float(np.abs(errors.amplitude / errors.true_amplitude).mean()),
                "ε_A, bound": math.sqrt(2 / math.pi * errors.amplitude_bound)
                * float(np.mean(1 / np.abs(errors.true_amplitude))),
                **errors.counts,
            }
        )
    figure, (example, times, amplitudes) = panels(1, 3, 3.4)
    _draw_noisy_steps(example, runs[0], effort)
    for axes, name in ((times, "ε_t"), (amplitudes, "SER (dB)")):
        for source, colour in (("paper", RED), ("ours", BLUE)):
            axes.plot(
                _column(rows, "σ"), _column(rows, f"{name}, {source}"), "o-", color=colour, label=source
            )
        axes.set(xlabel="σ of the noise", ylabel=name)
        axes.legend()
    times.set(title="Mean absolute error of the times (s)", yscale="log")
    amplitudes.set(title="Signal-to-error ratio of the jumps")
    return Result(
        title="A piecewise constant signal in noise",
        method=f"{count} steps a row (the paper: 10,000 runs of a signal that it doesn't give), with jumps "
        f"of {AMPLITUDES[0]:g} to {AMPLITUDES[1]:g}, 4 to 6 s apart, C_T = {STEP_THRESHOLD} and the refined "
        "method, told that the time scale is exact. "
        "Gaussian noise of deviation σ is added to the input, one value every 1/64 s. ε_t is the "
        "mean absolute error of the times and ε_A that of the jumps as a fraction; its bound is "
        "Cramér-Rao's.",
        rows=rows,
        figure=figure,
    )


def _column(rows: Iterable[dict[str, Cell]], name: str) -> list[float]:
    return [float(row[name]) for row in rows]


def _draw_noisy_steps(axes: Axes, run: _Run, effort: Effort) -> None:
    noise = input_noise(run.machine, 0.0, run.truth.time[5], effort.random)
    axes.plot(
        noise.time,
        _level(run.truth, noise.time) + noise.amplitude / GRID,
        color=GREY,
        lw=0.4,
        label="input",
    )
    axes.plot(noise.time, _level(run.decoded, noise.time), color=BLUE, label="recovered")
    axes.set(title=f"σ = {STEP_ROWS[-1][0]}, shown with a fresh draw of the noise", xlabel="time (s)")
    axes.margins(y=0.25)
    axes.legend(loc="upper center", ncols=2)


def noisy_diracs(effort: Effort) -> Result:
    count, kernels = effort.trials(EVENTS), even_kernels()
    rows: list[dict[str, Cell]] = []
    examples = []
    for threshold in DIRAC_THRESHOLDS:
        machine = machine_of(kernels, IntegrateAndFire(threshold))
        for snr in SNRS:
            runs = []
            for _ in effort.steps(
                count // EVENTS_A_RUN, part=len(rows), parts=len(SNRS) * len(DIRAC_THRESHOLDS)
            ):
                truth = draw_bursts(effort.random, EVENTS_A_RUN, (2.0, 4.0))
                duration = truth.time[-1] + kernels[0].support
                variance = np.sum(truth.amplitude**2) * GRID / duration * 10 ** (-snr / 10)
                runs.append(_run(effort, machine, Signal(), truth, duration, math.sqrt(variance / GRID)))
            examples.append(runs[0])
            errors = _pooled(runs)
            rows.append(
                {
                    "C_T": threshold,
                    "SNR (dB)": snr,
                    "time MSE, paper": PRINTED_TIME_MSE if snr == PRINTED_SNR else "",
                    "time MSE, ours": _mean_square(errors.time),
                    "time MSE, bound": errors.time_bound,
                    "amplitude MSE, paper": PRINTED_AMPLITUDE_MSE if snr == PRINTED_SNR else "",
                    "amplitude MSE, ours": _mean_square(errors.amplitude),
                    "amplitude MSE, bound": errors.amplitude_bound,
                    "SER (dB)": errors.signal_to_error,
                    **errors.counts,
                }
            )
    figure, (times, amplitudes, ratios, example) = panels(2, 2, 6.4)
    for threshold, colour in zip(DIRAC_THRESHOLDS, (BLUE, ORANGE), strict=True):
        own, label = [row for row in rows if row["C_T"] == threshold], f"C_T = {threshold}"
        for axes, name in ((times, "time MSE"), (amplitudes, "amplitude MSE")):
            axes.semilogy(SNRS, _column(own, f"{name}, ours"), "o-", color=colour, label=label)
            axes.semilogy(SNRS, _column(own, f"{name}, bound"), ":", color=colour, label="its bound")
        ratios.plot(SNRS, _column(own, "SER (dB)"), "o-", color=colour, label=label)
    times.plot(PRINTED_SNR, PRINTED_TIME_MSE, "*", color=RED, ms=11, label="paper")
    amplitudes.plot(PRINTED_SNR, PRINTED_AMPLITUDE_MSE, "*", color=RED, ms=11, label="paper")
    times.set(title="Mean squared error of the times (s²)", xlabel="SNR (dB)")
    amplitudes.set(title="Mean squared error of the amplitudes", xlabel="SNR (dB)")
    ratios.set(title="Signal-to-error ratio of the amplitudes (dB)", xlabel="SNR (dB)")
    draw_events(example, examples[0].truth, examples[0].decoded)
    example.set(title=f"One run at {SNRS[0]} dB, C_T = {DIRAC_THRESHOLDS[0]}", xlabel="time (s)")
    example.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2)
    for axes in (times, amplitudes, ratios):
        axes.legend()
    return Result(
        title="A stream of Diracs in noise",
        method=f"{count} Diracs a row (the paper: 1000 runs), with amplitudes of 1 to 2, 2 to 4 s apart, "
        "and the refined method. Each 1/64 s a Gaussian noise Dirac is added, of variance Σa² / (number of "
        "grid points) · 10^(−SNR/10). The paper doesn't give its threshold. Errors are over all events "
        "found, flagged or not; the bounds are Cramér-Rao's.",
        rows=rows,
        figure=figure,
    )
