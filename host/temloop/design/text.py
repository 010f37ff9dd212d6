"""Write a design as a scenario file, with its ranges and rates in comments."""

from temloop.design import bounds
from temloop.design.choice import REAL_TAIL, Design
from temloop.design.requirements import Requirements
from temloop.design.rules import RULES
from temloop.design.rules.base import rounded
from temloop.link.budget import DEFAULT_BAUD
from temloop.model.kernels import ESpline
from temloop.model.signal import Signal
from temloop.model.triggers import Trigger
from temloop.scenario.loading import VERSION
from temloop.scenario.mcu import McuSettings

STANDARD_BAUDS = (DEFAULT_BAUD, 2e6, 3e6, 4e6, 6e6, 12e6)
MOST_BAUD = 4e9
# Headers and frames that aren't full need some of the line too.
BAUD_MARGIN = 1.25
# Silence costs ngspice time and shows nothing, so the test signal's spacing is at most this many responses.
MOST_SPACING_IN_RESPONSES = 2.0
SPACING_SPREAD = 1.4
BURST_SPACING_SPREAD = 0.8
BURST_CALIBRATION_EVENTS, KNOWN_MARGIN = 64, 1.1
# Below these shares of T, the simulated circuit's errors grow large.
NARROW_PULSE, TIGHT_BURST = 1e-3, 0.15
# An error above this share of the distance between two events blurs them.
BLURRED = 0.1
# On a bench, drift and hum look like faint events. Those below this share of the weakest are left out.
BACKGROUND = 0.2
# A generator's offset: in volts, and as a share of a smaller signal. Then the share of it that drifts.
SOURCE_OFFSET, OFFSET_SHARE, DRIFT_SHARE = 30e-3, 0.1, 1e-3


def usual_surroundings(peak: float) -> list[str]:
    offset = rounded(min(SOURCE_OFFSET, OFFSET_SHARE * peak), 2)
    return [
        "[surroundings]  # a usual bench: put in your own figures",
        'hum = "20uV"  # at the input',
        'ripple = "1mV"  # on the supply',
        f"source_offset = {offset:g}  # volts, which the board is trimmed for",
        f"source_drift = {DRIFT_SHARE * offset:g}  # since then",
        "temperature_step = 5  # degrees since the calibration",
    ]


def scenario_text(design: Design) -> str:
    """TOML that `parse_scenario` reads."""
    wanted = design.wanted
    title = f"A design for {wanted.signal.kind} at least {wanted.least_spacing:g} s apart"
    tables = [
        [f"# {line}" for line in _summary(design)],
        [f"version = {VERSION}", f'title = "{title}"'],
        *_machine(design),
        _signal(wanted.signal) + _background(wanted) * wanted.on_a_bench,
        _stimulus(design),
        usual_surroundings(_peak(design)),
        board_table(wanted.board, design.baud(_test_spacing(design))),
    ]
    return as_toml(tables)


def as_toml(tables: list[list[str]]) -> str:
    return "\n\n".join("\n".join(table) for table in tables) + "\n"


def caveats(design: Design) -> list[str]:
    """Sentences on where a design that is exact in the model will disappoint in hardware."""
    signal, time_scale = design.wanted.signal, design.machine.time_scale
    found = []
    if design.baud() > STANDARD_BAUDS[-1]:
        found.append(
            f"{design.baud():.3g} baud is beyond a USB serial adapter: send only as many spikes at a time "
            "as the board's queue holds, or record them with a logic analyser"
        )
    if signal.pulse and signal.pulse.width < NARROW_PULSE * time_scale:
        found.append(
            f"the timer needs T = {time_scale:g} s, and pulses so much shorter need a gain that amplifies "
            "the op-amps' offsets: use a faster timer"
        )
    if signal.burst_size > 1:
        apart = signal.burst_span / (signal.burst_size - 1)
        if not design.time_std < BLURRED * apart:
            found.append(
                f"the timer's tick alone blurs the times of a weak burst by {design.time_std:.2g} s, and its "
                f"events are {apart:.2g} s apart: use a faster timer"
            )
        elif caveat := RULES[design.wanted.trigger].burst_caveat:
            found.append(caveat)
        elif apart < TIGHT_BURST * time_scale:
            found.append(
                f"the conditions need a T of {time_scale / apart:.0f} times the distance between a burst's "
                "events, which a real circuit may not split: try the scenario with `temloop run`"
            )
    return found


def _summary(design: Design) -> list[str]:
    wanted, trigger = design.wanted, design.machine.channels[0].trigger
    channels = "1 channel" if wanted.channels == 1 else f"{wanted.channels} channels"
    lines = [f"{channels} with an RC E-spline of order {wanted.order}, T = {design.machine.time_scale:g} s"]
    if design.least_reference:
        lines.append(f"Allowed reference amplitude: above {design.least_reference:.4g}")
    name, unit = RULES[trigger.title].chosen, RULES[trigger.title].unit
    lower, upper = design.proven
    proven = " and ".join(
        [f"above {lower:.4g}"] * (lower > 0) + [f"below {upper:.4g}"] * (upper < float("inf"))
    )
    lines.append(f"Allowed {name}: {design.allowed[0]:.4g} to {design.allowed[1]:.4g}{unit}")
    lines.append(f"  (the sufficient conditions alone: {proven}{unit}{', so none' * (lower > upper)})")
    if design.spikes_per_burst:
        least, most = design.spikes_per_burst
        largest = "burst" if wanted.signal.burst_size > 1 else "event"
        lines.append(f"Spikes: {least:.0f} for the weakest event, {most:.0f} for the largest {largest}")
    return [
        *lines,
        f"Spike rate: {design.spike_rate():.4g} /s sustained, {design.peak_rate:.4g} /s at the peak",
        f"Baud rate needed: {design.baud():.0f}",
        f"Error from the timer's tick, for the weakest events: {design.time_std:.2g} s and "
        f"{100 * design.relative_amplitude_std:.2g} % rms",
    ]


def _number(value: float) -> str:
    return f"{value:.12g}"


def _list(*values: float) -> str:
    return f"[{', '.join(map(_number, values))}]"


def _machine(design: Design) -> list[list[str]]:
    trigger = design.machine.channels[0].trigger
    remark = RULES[trigger.title].remark(design.wanted, bounds.splines(design.machine))
    return machine_tables(trigger, bounds.splines(design.machine), remark)


def machine_tables(trigger: Trigger, kernels: list[ESpline], remark: str = "") -> list[list[str]]:
    tables = [
        [
            "[machine]",
            f'encoder = "{trigger.name}"',
            RULES[trigger.title].keys(trigger),
            *filter(None, [remark]),
        ]
    ]
    for kernel in kernels:
        tables.append(
            [
                "[[machine.channels]]",
                'kernel = "e-spline"',
                f"support = {_number(kernel.support)}",
                f"decay_rates = {_list(*kernel.decay_rates)}  # 1/RC of each pole",
                *["derivative = true"] * kernel.derivative,
            ]
        )
    return tables


def _signal(signal: Signal) -> list[str]:
    lines = ["[signal]", f'kind = "{signal.kind}"']
    if pulse := signal.pulse:
        samples = f", samples = {_list(*pulse.samples)}" if pulse.samples else ""
        lines.append(f'pulse = {{ shape = "{pulse.shape}", width = {pulse.width!r}{samples} }}')
    if signal.burst_size > 1:
        lines += [f"burst_size = {signal.burst_size}", f"burst_span = {signal.burst_span!r}"]
    return lines


def _background(wanted: Requirements) -> list[str]:
    return [
        f"least_amplitude = {rounded(BACKGROUND * wanted.least_amplitude):g}  # smaller ones are background"
    ]


def _peak(design: Design) -> float:
    """A generator plays a Dirac as a triangle, a hundredth of T each way."""
    wanted = design.wanted
    return wanted.most_amplitude * (100 / design.machine.time_scale if wanted.signal.kind == "diracs" else 1)


def _test_spacing(design: Design) -> float:
    wanted = design.wanted
    lasting = (wanted.order + REAL_TAIL) * design.machine.time_scale + bounds.event_length(wanted.signal)
    most = design.spikes_per_burst[1] if design.spikes_per_burst else 0.0
    carried = BAUD_MARGIN * most / wanted.most_spike_rate
    return min(wanted.least_spacing, rounded(max(MOST_SPACING_IN_RESPONSES * lasting, carried), 2))


def _stimulus(design: Design) -> list[str]:
    wanted, spacing = design.wanted, _test_spacing(design)
    remark = "  # closer than asked, which shortens the simulation" if spacing < wanted.least_spacing else ""
    lines = [
        "[stimulus]",
        f"amplitude = {_list(wanted.least_amplitude, wanted.most_amplitude)}",
        f"spacing = {_list(spacing, rounded(SPACING_SPREAD * spacing))}{remark}",
    ]
    if wanted.signal.burst_size > 1:
        widest = wanted.signal.burst_span / (wanted.signal.burst_size - 1)
        known = (wanted.least_amplitude, wanted.signal.burst_size * wanted.most_amplitude)
        lines += [
            f"burst_spacing = {_list(rounded(BURST_SPACING_SPREAD * widest), widest)}",
            "",
            "[calibration]  # known events as large as a burst fire as early in the kernel as a burst does",
            f"count = {BURST_CALIBRATION_EVENTS}",
            f"amplitude = {_list(rounded(known[0] / KNOWN_MARGIN), rounded(known[1] * KNOWN_MARGIN))}",
        ]
    return lines


def board_table(board: McuSettings, least_baud: float) -> list[str]:
    needed = BAUD_MARGIN * least_baud
    baud = next((each for each in STANDARD_BAUDS if each >= needed), min(rounded(needed, 2), MOST_BAUD))
    keys = board.model_dump(exclude_unset=True, exclude_none=True) | {"clock": board.clock}
    keys["baud"] = max(baud, keys.get("baud", 0))
    return ["[board]", *(f"{key} = {_value(value)}" for key, value in keys.items())]


def _value(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return _number(value) if isinstance(value, int | float) else f'"{value}"'
