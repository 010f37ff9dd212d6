"""A run in words, as a table and as JSON."""

import json
import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from temloop.files.units import SI_POWERS
from temloop.model.noise import Noise
from temloop.model.records import DecodedEvents, Ints
from temloop.model.score import decibels, rms
from temloop.report.result import Comparison, Errors, EventResult, Outcome, RunResult, WaveformResult
from temloop.report.verdict import event_faults, waveform_faults, with_cause
from temloop.scenario import Scenario

FORMAT, VERSION = "temloop-summary", 1
METHOD_HEADINGS = ("method", "found", "missed", "invented", "flagged", "time rms", "in T", "amplitude rms")
HEADINGS_WITHOUT_TRUTH = ("method", "events", "flagged")
# The budget explains a run whose errors are within this factor of its total.
EXPLAINED = 2.0
# Data rates within this factor are level: the search tries only so many converters.
LEVEL = 1.15
MOST_MISCOUNTED = 0.1  # of a recording's events
NOISELESS = " The circuit had no noise, so a real one will do worse: state its [noise]."
_PREFIXES = {power // 3: symbol for symbol, power in SI_POWERS.items() if symbol != "K"}


def with_prefix(value: float, unit: str) -> str:
    """Three digits and an SI prefix, as in 62.5 ns."""
    if not math.isfinite(value):
        return "–"
    value = float(f"{value:.3g}")
    group = math.floor(math.log10(abs(value)) / 3) if value else 0
    if group not in _PREFIXES or (unit == "s" and group > 0) or (unit.endswith("/s") and group < 0):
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
    predicted = decibels(rms(result.scored.value_std) / rms(result.score.truth.value))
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


def method_rows(result: EventResult) -> list[tuple[str, ...]]:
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


def format_table(result: RunResult) -> str:
    if isinstance(result, WaveformResult):
        return "".join(
            f"{name:22} {figure:>8}  {remark}\n" for name, figure, remark in waveform_figures(result)
        )
    assert isinstance(result, EventResult)
    rows = method_rows(result)
    full = [row for row in rows if len(row) == len(rows[0])]
    widths = [max(map(len, column)) for column in zip(*full, strict=True)]
    lines = ("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)
    return "\n".join(lines) + "\n"


def verdict(result: RunResult) -> str:
    """How much came back, after what went wrong."""
    scenario = result.scenario
    is_noiseless = (
        scenario.circuit.encoder and scenario.engine == "spice" and scenario.machine.noise == Noise()
    )
    failed = f"Failed: {with_cause(fault, result.warnings)}. " if (fault := failure(result)) else ""
    return failed + _came_back(result) + NOISELESS * bool(is_noiseless and not failed)


def failure(result: RunResult) -> str:
    """What makes the result no use, if anything.

    A recording's truth has only times, and few are exact. A flagged event in it may be the background's.
    """
    if not isinstance(result, EventResult):
        return waveform_faults(result.measured.amplitude) if result.measured else ""
    if not result.recording:
        return event_faults(result.score) if result.score else ""
    score = result.score or result.against_samples
    if not (score and len(result.events)):
        return "no event was found"
    missed = score.missed if result.score else _sound_lost(result)
    invented = _sound_among(result.events, score.decoded_index)
    sound = replace(score, missed=missed, invented=invented, amplitude_errors=0 * score.time_errors)
    return event_faults(sound) * (missed + invented > MOST_MISCOUNTED * (score.found + missed))


def _sound_among(events: DecodedEvents, left_out: Ints) -> int:
    return int(np.sum(np.delete(events.status, left_out) == "ok"))


def _sound_lost(result: EventResult) -> int:
    assert result.in_samples is not None and result.against_samples
    return _sound_among(result.in_samples, result.against_samples.true_index)


def _came_back(result: RunResult) -> str:
    if not isinstance(result, EventResult):
        assert result.measured
        ratio = decibels(result.measured.amplitude)
        return f"The waveform came back at {ratio:.1f} dB. {what_to_improve(result)}"
    score, flagged = result.score, int(np.sum(result.events.status != "ok"))
    doubts = f"{flagged} flagged as doubtful" if flagged else "none flagged"
    sentence = f"{_count(len(result.events))} found in the recording, {doubts}."
    if score:
        invented = f"{score.invented or 'none'} invented"
        sentence = f"{score.found} of {_count(score.found + score.missed)} recovered, {invented}, {doubts}."
    if shown := result.against_samples:
        doubtful = shown.missed - _sound_lost(result)
        lost = f"{shown.missed or 'none'}" + f" ({doubtful} doubtful there too)" * bool(doubtful)
        sentence += (
            f" The samples themselves show {shown.found + shown.missed}: the machine lost "
            f"{lost}, and added {shown.invented or 'none'}."
        )
    return sentence


def is_clean(result: RunResult) -> bool:
    if failure(result) or not isinstance(result, EventResult):
        return not (failure(result) or result.warnings)
    score = result.score or result.against_samples
    return not (score and score.missed + score.invented) and bool(np.all(result.events.status == "ok"))


def what_to_improve(result: RunResult) -> str:
    """A waveform is judged by its values, and events by their times."""
    budget, timed = result.budget, not result.scenario.signal.bandwidth
    if budget is None:
        return "There are no events to work out a budget on."
    score = result.score if isinstance(result, EventResult) and not result.recording else None
    if score and (score.missed or score.invented):
        return (
            "Events were missed or invented, which no budget of small errors explains. Heed the warnings, "
            "lower the threshold, or space the events further apart."
        )
    column, name = (0, "time error") if timed else (1, "error")
    if result.measured and result.measured[column] > EXPLAINED * budget.total[column]:
        remedy = (
            "look for clipping, and calibrate on more events that are sized and spaced like the test's"
            if timed
            else "try faster parts or fewer spikes"
        )
        return (
            f"The {name} is {result.measured[column] / budget.total[column]:.1f} times what the "
            f"budget's causes explain. The calibration did not capture the rest: {remedy}."
        )
    largest = max(budget.shares, key=lambda cause: budget.shares[cause][column])
    return f"The largest part of the {name} is the {largest}. To improve it, {budget.causes[largest].remedy}."


def beside_a_converter(result: RunResult) -> str:
    if not (found := result.uniform):
        return ""
    own = f"the machine's {with_prefix(found.bits_per_second, 'bit/s')}"
    if not (best := found.cheapest):
        fastest = max(found.tried)
        return (
            f"No ordinary converter does as well as {own}, up to {fastest.bits} bits at "
            f"{with_prefix(fastest.sample_rate, 'S/s')}."
        )
    ratio = best.bits_per_second / found.bits_per_second
    winner = (
        f"The machine wins, with {ratio:.2g} times less data"
        if ratio > 1
        else f"The converter wins, with {1 / ratio:.2g} times less data"
    )
    if 1 / LEVEL < ratio < LEVEL:
        winner = "Neither wins by much"
    return (
        f"An ordinary converter does as well with {best.bits} bits at "
        f"{with_prefix(best.sample_rate, 'S/s')}: {with_prefix(best.bits_per_second, 'bit/s')} beside {own}. "
        f"{winner}.{_at_its_spacing(result.scenario)}{slowed(result.scenario)}"
    )


def _at_its_spacing(scenario: Scenario) -> str:
    """`design` plays events closer than they were asked for, which shortens the simulation."""
    is_drawn = not (scenario.signal.bandwidth or scenario.stimulus.recording)
    return " That is at the test's spacing: rarer events favour the machine." * is_drawn


def slowed(scenario: Scenario) -> str:
    """A sentence, after a space, if a recording was played in another time than its own."""
    stretch = scenario.stimulus.recording.stretch if scenario.stimulus.recording else 1.0
    return (
        f" Times and rates are those of the recording as played, which lasts {stretch:,.10g} times as long "
        "as in its file."
    ) * (stretch != 1)


def summary_head(scenario: Scenario) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": VERSION,
        "title": scenario.title,
        "engine": scenario.engine,
        "seed": scenario.seed,
        "time_scale": scenario.machine.time_scale,
    }


def format_summary(result: RunResult) -> str:
    """summary.json. A figure that doesn't exist is null."""
    link = asdict(result.link) | {"bytes_per_spike": result.link.bytes_per_spike, "load": result.link.load}
    summary = {
        **summary_head(result.scenario),
        "failure": failure(result) or None,
        "calibrated": result.calibration.quality.fitted,
        **(_of_events(result) if isinstance(result, EventResult) else {}),
        **(_of_waveform(result) if isinstance(result, WaveformResult) else {}),
        **_of_uniform(result.uniform),
        "link": link,
        "warnings": result.warnings,
    }
    # The round trip turns NaN, which JSON lacks, into null.
    plain = json.loads(json.dumps(summary), parse_constant=lambda name: None)
    return json.dumps(plain, indent=2, ensure_ascii=False) + "\n"


def _of_uniform(found: Comparison | None) -> dict[str, Any]:
    best = found and found.cheapest
    names = "sample_rate", "bits", "bits_per_second"
    return {
        "uniform": best and {name: getattr(best, name) for name in names},
        "data_rate": found
        and {
            "spikes_per_second": found.spike_rate,
            "bits_per_spike": found.bits_a_spike,
            "bits_per_second": found.bits_per_second,
        },
    }


def _of_events(result: EventResult) -> dict[str, Any]:
    budget, shown = result.budget, result.against_samples
    return {
        "true_events": None if result.truth is None else len(result.truth),
        "methods": {method: _outcome(outcome) for method, outcome in result.outcomes.items()},
        "samples": shown
        and {"events": shown.found + shown.missed, "lost": shown.missed, "added": shown.invented},
        "bound": budget and budget.bound and _errors(budget.bound),
        "budget": budget
        and {"solver": None} | {name.replace(" ", "_"): _errors(e) for name, e in budget.shares.items()},
        "gain_change": budget and budget.gain_change,
    }


def _of_waveform(result: WaveformResult) -> dict[str, Any]:
    shares = result.budget.shares if result.budget else {}
    figures = {
        "signal_to_error_db": result.signal_to_error,
        "effective_bits": result.effective_bits,
        "spikes_per_second": result.spike_rate,
        "nyquist_rate": result.nyquist_rate,
        "error_rms": result.score.error_rms,
        "value_std_rms": rms(result.scored.value_std),
        "budget_db": {name.replace(" ", "_"): decibels(errors.amplitude) for name, errors in shares.items()},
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
