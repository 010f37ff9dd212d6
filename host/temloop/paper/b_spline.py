"""Bursts through a cubic B-spline, which can only approximate exponentials."""

import numpy as np

from temloop.decoder import METHODS, decode_events
from temloop.decoder.inspection import exponential_approximation
from temloop.model.encoder import encode
from temloop.model.kernels import ESpline
from temloop.model.score import score
from temloop.model.signal import Signal
from temloop.model.triggers import IntegrateAndFire
from temloop.paper.results import Cell, Effort, Result, draw_events, panels
from temloop.paper.setups import HIGHEST_FREQUENCY, draw_bursts, machine_of
from temloop.report.drawing import BLUE, GREY, ORANGE

BURSTS = 1000
THRESHOLD, SPAN = 0.005, 0.2
PRINTED_TIME_MSE, PRINTED_AMPLITUDE_MSE, PRINTED_APPROXIMATION_MSE = 2.44e-4, 2.04e-10, 9.47e-13
# The paper's interval is 0.58 s long.
HALF_WIDTH = 0.29
# With no noise to damp, only rounding limits the least-squares fit.
RIDGE = 1e-15
SHOWN_BURSTS = 3


def b_spline(effort: Effort) -> Result:
    count, signal = effort.trials(BURSTS), Signal(burst_size=2, burst_span=SPAN)
    machine = machine_of([ESpline.b_spline(4.0, 3)], IntegrateAndFire(THRESHOLD))
    truth = draw_bursts(effort.random, count, (4.0, 6.0), size=2, span=SPAN)
    spikes = encode(machine, signal, truth)
    fitted = exponential_approximation(
        spikes,
        machine,
        signal,
        float(truth.time[:2].mean()),
        half_width=HALF_WIDTH,
        frequency=HIGHEST_FREQUENCY,
        ridge=RIDGE,
    )
    misfit = np.abs(fitted.achieved - fitted.target)
    rows: list[dict[str, Cell]] = [
        {
            "method": "paper",
            "time MSE": PRINTED_TIME_MSE,
            "amplitude MSE": PRINTED_AMPLITUDE_MSE,
            "exponential MSE": PRINTED_APPROXIMATION_MSE,
            **dict.fromkeys(("missed", "invented", "flagged"), ""),
        }
    ]
    decoded = {}
    for index in effort.steps(len(METHODS), part=0, parts=1):
        method = METHODS[index]
        decoded[method] = decode_events(spikes, machine, signal, method=method, alone=method != "refined")
        result = score(decoded[method], truth, machine.time_scale)
        excess = result.amplitude_errors * truth.amplitude[result.true_index]
        rows.append(
            {
                "method": method,
                "time MSE": result.time_rms**2,
                "amplitude MSE": float(np.mean(excess**2)),
                "exponential MSE": float(np.mean(misfit**2)) if method == "approx" else "",
                **{name: getattr(result, name) for name in ("missed", "invented", "flagged")},
            }
        )
    figure, (exponential, error, events) = panels(1, 3, 3.4)
    exponential.plot(fitted.time, fitted.target.real, color=GREY, lw=4, alpha=0.5, label="exponential")
    exponential.plot(fitted.time, fitted.achieved.real, color=BLUE, label="from the spikes' kernels")
    exponential.set(title="Real part of exp(jπt/3) round the first burst", xlabel="time (s)")
    exponential.legend()
    error.semilogy(fitted.time, misfit, color=ORANGE)
    error.set(title="Error of that approximation", xlabel="time (s)")
    draw_events(events, truth, decoded["approx"])
    events.set(title="By approx", xlabel="time (s)", xlim=(2, truth.time[2 * SHOWN_BURSTS - 1] + 2))
    events.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2)
    return Result(
        title="A kernel that reproduces no exponentials",
        method=f"{count} bursts (the paper: one signal) of two Diracs {SPAN} s apart, through one cubic "
        f"B-spline with C_T = {THRESHOLD}. No noise. The exponential is exp(jπt/3) on {2 * HALF_WIDTH} s "
        "round the first burst, from all of that burst's spikes. Here ideal reproduces polynomials.",
        rows=rows,
        figure=figure,
    )
