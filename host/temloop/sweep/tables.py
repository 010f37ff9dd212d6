"""A sweep in words, as CSV and as JSON."""

import csv
import io
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields
from itertools import islice

import numpy as np

from temloop.model.records import Floats
from temloop.model.score import decibels
from temloop.report.summary import in_t, percent, with_prefix
from temloop.sweep.analysis import LEAST_BOARDS_TO_CORRELATE, Finding, Summary, Tally, verdict
from temloop.sweep.results import Spread

FORMAT, VERSION = "temloop-sweep-summary", 1
QUANTILES = {"median": 0.5, "p90": 0.9, "worst": 1.0}
COUNTS = ("passed", "over", "miscounted", "failed", "flagged")
LISTED_PARTS, LEAST_LISTED_SHARE = 5, 0.005
MOST_DESCRIBED_POINTS = 4
LEAST_EXPLAINED = 0.5
ENGINES = {
    "spice": "in ngspice",
    "model": "in the model, which can't slew",
}


def what_varies(summary: Summary) -> str:
    first = summary.findings[0]
    seeds = f"seeds {first.boards[0].seed} to {first.boards[-1].seed}"
    if summary.ideal:
        return f"The ideal machine, {seeds}. No parts vary: only the signals and the noise do."
    if summary.findings[0].point.scenario.circuit.encoder:
        return f"Your own circuit in ngspice, {seeds}. Only the signals differ between the boards of a point."
    engines = dict.fromkeys(ENGINES[finding.point.scenario.engine] for finding in summary.findings)
    tolerances = dict.fromkeys(
        f"{100 * each.point.scenario.circuit.tolerance:g}" for each in summary.findings
    )
    return f"Boards of {', '.join(tolerances)} % parts, {seeds}, {' and '.join(engines)}."


def format_text(summary: Summary) -> str:
    limits, findings = summary.limits, summary.findings
    time = with_prefix(limits.time, "s") if limits.in_seconds else f"{limits.time:g} T"
    headings = (*findings[0].point.values, "calibration", "yield", "95 % interval", *COUNTS[1:])
    timed = "time" in findings[0].limits
    rows = [
        (
            *headings,
            *(("time/T median", "worst", "amplitude median") if timed else ("error median",)),
            "worst",
        )
    ]
    passes = f"no event missed or invented, and rms errors within {time} and {100 * limits.amplitude:g} %"
    if not timed:
        passes = f"a signal-to-error ratio of {decibels(limits.amplitude):.1f} dB or more"
    rows += [
        (*map(str, finding.point.values.values()), name, *_cells(tally))
        for finding in findings
        for name, tally in finding.tallies.items()
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        what_varies(summary),
        f"A board passes with {passes}.",
        "",
        *("  ".join(map(str.rjust, row, widths)) for row in rows),
    ]
    built = [finding for finding in findings if any(board.parts for board in finding.boards)]
    for finding in built[:MOST_DESCRIBED_POINTS]:
        label = finding.point.label
        lines += ["", f"Parts that matter{label and ' at '}{label}:", *_describe_parts(finding)]
    if built[MOST_DESCRIBED_POINTS:]:
        lines += ["", "The other points' parts are in parts.csv."]
    return "\n".join(lines) + "\n"


def _quantiles(values: Floats) -> dict[str, float]:
    return {
        name: float(np.quantile(values, at)) if len(values) else math.nan for name, at in QUANTILES.items()
    }


def _cells(tally: Tally) -> Iterator[str]:
    low, high = tally.interval
    # Rounded outwards, so that nothing short of certain reads as 100 %.
    yield from (f"{tally.passed}/{tally.boards}", f"{math.floor(100 * low)} to {math.ceil(100 * high)} %")
    yield from (str(getattr(tally, name)) for name in COUNTS[1:])
    for measure, errors in tally.rms.items():
        show = in_t if measure == "time" else percent
        yield from (show(_quantiles(errors)[name]) for name in ("median", "worst"))


def _describe_parts(finding: Finding) -> Iterator[str]:
    if finding.sensitivity and finding.sensitivity.failure:
        yield f"  shared: can't tell: {finding.sensitivity.failure}"
    for measure, blame in finding.blame.items():
        largest = islice(blame.shares.items(), LISTED_PARTS)
        if top := [f"{name} {100 * share:.0f} %" for name, share in largest if share >= LEAST_LISTED_SHARE]:
            yield f"  shared, {measure}: {', '.join(top)}"
            if math.isfinite(blame.explained):
                explained = math.floor(100 * max(blame.explained, 0))
                doubt = ": don't trust this ranking" * (blame.explained < LEAST_EXPLAINED)
                yield f"    All {len(blame.shares)} parts predict {explained} % of the boards' bias{doubt}."
    for measure, blame in finding.blame.items():
        blamed = [f"{name} {r:+.2f}" for name, r in blame.correlations.items() if abs(r) > blame.significant]
        if blamed:
            found = f"rank correlation {', '.join(blamed)}; luck reaches {blame.significant:.2f}"
        elif blame.correlations:
            found = f"no part stands out; these boards can't show a correlation below {blame.significant:.2f}"
        else:
            found = f"can't tell from fewer than {LEAST_BOARDS_TO_CORRELATE} results"
        yield f"  own, {measure}: {found}"


def _csv(rows: Iterable[Sequence[object]]) -> str:
    def inert(cell: object) -> object:
        """A spreadsheet would run such text as a formula."""
        risky = isinstance(cell, str) and cell[:1] in tuple("=+-@") and not cell[1:2].isdigit()
        return f"'{cell}" if risky else cell

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(inert, row) for row in rows)
    return text.getvalue()


def format_boards(summary: Summary) -> str:
    """boards.csv: a row for each board and calibration."""
    counts, figures = ("found", "missed", "invented", "flagged"), [field.name for field in fields(Spread)]
    columns = [(measure, figure) for measure in summary.findings[0].limits for figure in figures]
    keys = summary.findings[0].point.values
    rows: list[Sequence[object]] = [
        (*keys, "seed", "calibration", "verdict", *counts, *map("_".join, columns), "failure", "warnings")
    ]
    for finding in summary.findings:
        for board, name in ((board, name) for board in finding.boards for name in finding.tallies):
            marks = board.marks.get(name)
            rows.append(
                (
                    *finding.point.values.values(),
                    *(board.seed, name, verdict(marks, finding.limits)),
                    *(marks and getattr(marks, count) for count in counts),
                    *(getattr(marks.errors[m], f) if marks and marks.found else None for m, f in columns),
                    *("" if marks else board.failure, "; ".join(board.warnings)),
                )
            )
    return _csv(rows)


def format_parts(summary: Summary) -> str:
    """parts.csv: a row for each point, measure and part."""
    keys = summary.findings[0].point.values
    rows: list[Sequence[object]] = [
        (*keys, "measure", "part", "shared_share", "shared_rms", "shared_mean", "own_correlation", "own_luck")
    ]
    for finding in summary.findings:
        effects = finding.sensitivity.effects if finding.sensitivity else {}
        for measure, blame in finding.blame.items():
            for part in blame.shares | blame.correlations:
                effect = effects[part][measure] if part in effects else None
                shared = (blame.shares.get(part), effect and effect.rms, effect and effect.mean)
                own = (blame.correlations[part], blame.significant) if blame.correlations else (None, None)
                rows.append((*finding.point.values.values(), measure, part, *shared, *own))
    return _csv(rows)


def format_summary(summary: Summary) -> str:
    """summary.json. A figure that doesn't exist is null."""

    def entry(tally: Tally) -> dict[str, object]:
        return {
            **{name: getattr(tally, name) for name in ("boards", *COUNTS)},
            "yield": tally.passed / tally.boards,
            "yield_interval": tally.interval,
            "time_rms_in_T": _quantiles(tally.rms.get("time", np.empty(0))),
            "relative_amplitude_rms": _quantiles(tally.rms["amplitude"]),
        }

    points = [
        {
            "values": finding.point.values,
            "engine": finding.point.scenario.engine,
            "time_scale": finding.point.scenario.machine.time_scale,
            "limits": finding.limits,
            **{name: entry(tally) for name, tally in finding.tallies.items()},
        }
        for finding in summary.findings
    ]
    document = {"format": FORMAT, "version": VERSION, "ideal": summary.ideal, "points": points}
    plain = json.loads(json.dumps(document, default=str), parse_constant=lambda name: None)
    return json.dumps(plain, indent=2, ensure_ascii=False) + "\n"
