"""A run in words, as a table and as JSON."""

import json
import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from temloop.files.units import SI_POWERS
from temloop.model.noise import Noise
from temloop.model.score import decibels, rms
from temloop.report.result import Errors, Outcome, RunResult, WaveformResult
from temloop.report.verdict import event_faults, waveform_faults, with_cause
from temloop.scenario import Scenario

FORMAT, VERSION = "temloop-summary", 1
METHOD_HEADINGS = ("method", "found", "missed", "invented", "flagged", "time rms", "in T", "amplitude rms")
HEADINGS_WITHOUT_TRUTH = ("method", "events", "flagged")
# The budget explains a run whose errors are within this factor of its total.
EXPLAINED = 2.0
MOST_MISCOUNTED = 0.1  # of a recording's events
NOISELESS = " The circuit had no noise, so a real one will do worse: state its [noise]."
_PREFIXES = {power // 3: symbol for symbol, power in SI_POWERS.items() if symbol != "K"}


def with_prefix(value: float, unit: str) -> str:
    """Three digits and an SI prefix, as in 62.5 ns."""
    if not math.isfinite(value):
        return "–"
    value = float(f"{value:.3g}")
    group = math.floor(math.log10(abs(value)) / 3) if value else 0
    if group not in _PREFIXES or (unit == "s" and group > 0):
        return f"{value:g} {unit}"
    return f"{value / 1000.0**group:.3g} {_PREFIXES[group]}{unit}"


def in_t(value: float) -> str:
    if not math.isfinite(value):
        return "–"
    mantissa, exponent = f"{value:.1e}".split("e")
    return f"{mantissa}e{int(exponent)}" if value else "0"


def percent(fraction: float) -> str:
    if not math.isfinite(fraction):
        return "–"
    return f"{in_t(100 * fraction) if fraction < 1e-6 else format(float(f'{100 * fraction:.2g}'), 'g')} %"


def waveform_figures(result: WaveformResult) -> list[tuple[str, str, str]]:
    """Rows of a name, a figure and a remark."""
    predicted = decibels(rms(result.scored.value_std) / rms(result.truth.value))
    return [
        (
            "Signal-to-error ratio",
            f"{result.signal_to_error:.1f} dB",
            f"the error bars say {predicted:.1f} dB",
        ),
        ("Effective bits", f"{result.effective_bits:.1f}", "over the range of the signal's peak"),
        (
            "Spikes a second",
            f"{result.spike_rate:.5g}",
            f"{result.spike_rate / result.nyquist_rate:.2f} times the Nyquist rate, {result.nyquist_rate:g}",
        ),
    ]


def what_limits(result: WaveformResult) -> str:
    shares = {
        name: cause.errors.amplitude for name, cause in result.causes.items() if cause.errors.amplitude > 0
    }
    excess = decibels(math.hypot(*shares.values())) - result.signal_to_error
    if excess > -decibels(EXPLAINED):
        return (
            f"The error is {excess:.0f} dB more than the budget's causes explain. The rest is distortion or "
            "drift that the calibration did not capture: try faster parts or fewer spikes."
        )
    largest = max(shares, key=shares.__getitem__)
    return f"The {largest} is the largest part of the error. To improve it, {result.causes[largest].remedy}."


def method_rows(result: RunResult) -> list[tuple[str, ...]]:
    """The headings, then a row for each method. One that doesn't apply has the reason as its one cell."""
    rows: list[tuple[str, ...]] = [HEADINGS_WITHOUT_TRUTH if result.truth is None else METHOD_HEADINGS]
    for method, outcome in result.outcomes.items():
        if score := outcome.score:
            counts = map(str, (score.found, score.missed, score.invented, score.flagged))
            seconds = with_prefix(score.time_rms * result.scenario.machine.time_scale, "s")
            rows.append((method, *counts, seconds, in_t(score.time_rms), percent(score.amplitude_rms)))
        elif outcome.events is not None:
            rows.append((method, str(len(outcome.events)), str(np.sum(outcome.events.status != "ok"))))
        else:
            rows.append((method, f"doesn't apply: {outcome.refusal}"))
    return rows


def format_table(result: RunResult | WaveformResult) -> str:
    if isinstance(result, WaveformResult):
        return "".join(
            f"{name:22} {figure:>8}  {remark}\n" for name, figure, remark in waveform_figures(result)
        )
    rows = method_rows(result)
    full = [row for row in rows if len(row) == len(rows[0])]
    widths = [max(map(len, column)) for column in zip(*full, strict=True)]
    lines = ("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)
    return "\n".join(lines) + "\n"


def verdict(result: RunResult | WaveformResult) -> str:
    """How much came back, after what went wrong."""
    scenario = result.scenario
    is_noiseless = (
        scenario.circuit.encoder and scenario.engine == "spice" and scenario.machine.noise == Noise()
    )
    failed = f"Failed: {with_cause(fault, result.warnings)}. " if (fault := failure(result)) else ""
    return failed + _came_back(result) + NOISELESS * bool(is_noiseless and not failed)


def failure(result: RunResult | WaveformResult) -> str:
    """What makes the result no use, if anything. A recording's truth has only times, and few are exact."""
    if isinstance(result, WaveformResult):
        return waveform_faults(rms(result.error) / rms(result.truth.value))
    if not result.score:
        return "no event was found" * (not len(result.events))
    score = result.score
    if result.recording:
        return event_faults(replace(score, amplitude_errors=0 * score.time_errors)) * (
            score.missed + score.invented > MOST_MISCOUNTED * (score.found + score.missed)
        )
    return event_faults(score)


def _came_back(result: RunResult | WaveformResult) -> str:
    if isinstance(result, WaveformResult):
        return f"The waveform came back at {result.signal_to_error:.1f} dB. {what_limits(result)}"
    score, flagged = result.score, int(np.sum(result.events.status != "ok"))
    doubts = f"{flagged} flagged as doubtful" if flagged else "none flagged"
    if score is None:
        return f"{_count(len(result.events))} found in the recording, {doubts}. There is no truth to score."
    invented = f"{score.invented or 'none'} invented"
    return f"{score.found} of {_count(score.found + score.missed)} recovered, {invented}, {doubts}."


def is_clean(result: RunResult | WaveformResult) -> bool:
    if failure(result) or isinstance(result, WaveformResult):
        return not (failure(result) or result.warnings)
    wrong = result.score.missed + result.score.invented if result.score else not len(result.events)
    return not wrong and bool(np.all(result.events.status == "ok"))


def what_to_improve(result: RunResult) -> str:
    budget, score = result.budget, result.score
    if budget is None:
        return "There are no events to work out a budget on."
    if score and (score.missed or score.invented):
        return (
            "Events were missed or invented, which no budget of small errors explains. Heed the warnings, "
            "lower the threshold, or space the events further apart."
        )
    if score and not result.recording and score.time_rms > EXPLAINED * budget.total.time:
        return (
            f"The time error is {score.time_rms / budget.total.time:.1f} times what these causes explain. "
            "The rest is behaviour that the calibration did not capture: look for clipping, and calibrate on "
            "more events that are sized and spaced like the test's."
        )
    largest = max(budget.shares, key=lambda cause: budget.shares[cause].time)
    return (
        f"The {largest} is the largest part of the time error. To improve it, "
        f"{budget.causes[largest].remedy}."
    )


def summary_head(scenario: Scenario) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": VERSION,
        "title": scenario.title,
        "engine": scenario.engine,
        "seed": scenario.seed,
        "time_scale": scenario.machine.time_scale,
    }


def format_summary(result: RunResult | WaveformResult) -> str:
    """summary.json. A figure that doesn't exist is null."""
    link = asdict(result.link) | {"bytes_per_spike": result.link.bytes_per_spike, "load": result.link.load}
    summary = {
        **summary_head(result.scenario),
        "failure": failure(result) or None,
        "calibrated": result.calibration.quality.fitted,
        **(_of_events(result) if isinstance(result, RunResult) else _of_waveform(result)),
        "link": link,
        "warnings": result.warnings,
    }
    # The round trip turns NaN, which JSON lacks, into null.
    plain = json.loads(json.dumps(summary), parse_constant=lambda name: None)
    return json.dumps(plain, indent=2, ensure_ascii=False) + "\n"


def _of_events(result: RunResult) -> dict[str, Any]:
    budget = result.budget
    return {
        "true_events": None if result.truth is None else len(result.truth),
        "methods": {method: _outcome(outcome) for method, outcome in result.outcomes.items()},
        "bound": budget and _errors(budget.bound),
        "budget": budget
        and {"solver": None} | {name.replace(" ", "_"): _errors(e) for name, e in budget.shares.items()},
        "gain_change": budget and budget.gain_change,
    }


def _of_waveform(result: WaveformResult) -> dict[str, Any]:
    figures = {
        "signal_to_error_db": result.signal_to_error,
        "effective_bits": result.effective_bits,
        "spikes_per_second": result.spike_rate,
        "nyquist_rate": result.nyquist_rate,
        "error_rms": rms(result.error),
        "value_std_rms": rms(result.scored.value_std),
        "budget_db": {
            name.replace(" ", "_"): decibels(cause.errors.amplitude) for name, cause in result.causes.items()
        },
    }
    return {"true_events": None, "methods": {}, "bound": None, "budget": None, "waveform": figures}


def _count(events: int) -> str:
    return f"{events} event{'s' * (events != 1)}"


def _errors(errors: Errors) -> dict[str, float]:
    return {"time_rms_in_T": errors.time, "relative_amplitude_rms": errors.amplitude}


def _outcome(outcome: Outcome) -> dict[str, Any]:
    if outcome.events is None:
        return {"refusal": outcome.refusal}
    entry: dict[str, Any] = {
        "events": len(outcome.events),
        "flagged": int(np.sum(outcome.events.status != "ok")),
    }
    if score := outcome.score:
        entry |= {"found": score.found, "missed": score.missed, "invented": score.invented}
        entry |= _errors(Errors(score.time_rms, score.amplitude_rms))
    return entry
