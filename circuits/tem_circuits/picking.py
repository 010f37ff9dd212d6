"""Pick a design's chips from the catalogue, or name the figure that none of them meets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

from tem_circuits import catalogue
from tem_circuits.chips import Chip, Package
from tem_circuits.errors import DesignError
from tem_circuits.parts import with_unit
from tem_circuits.spec import TYPICAL_TIME_SCALE, Chips
from tem_circuits.vendor import Subcircuit

Kind = TypeVar("Kind", bound=Chip)

# In units of T. A stage with a gain of 100 must still pass 10/T, and a reset be short against an interval.
SPEEDS = {
    "opamp": {"gain_bandwidth": 1000.0, "slew_rate": 1000.0},
    "comparator": {"delay": 1e-3},
    "switch": {"delay": 1 / 300},
    "gate": {"delay": 1 / 1500},
    "one_shot": {"least_width": 1 / 60},
}
# On a slower board the chips are simulated as slower too. It changes no result, and ngspice needs it.
SLOWEST_TIME_SCALE = 2.5e-3
MORE_IS_BETTER = {"gain_bandwidth", "slew_rate", "gain", "most_supply", "least_hysteresis"}
UNITS = {
    **dict.fromkeys(("gain_bandwidth",), "Hz"),
    **dict.fromkeys(("delay", "least_width"), "s"),
    **dict.fromkeys(("output_resistance", "on_resistance"), "Ω"),
    **{
        "slew_rate": "V/s",
        "gain": "",
        "charge_injection": "C",
        "noise": "V/√Hz",
        "drift": "V/°C",
        "bias": "A",
    },
}
# A model doesn't tell where its output stops. Older op-amps stop this far from a supply, or this share of it.
MODEL_HEADROOM, MODEL_HEADROOM_SHARE = 1.5, 0.3
MODEL_PULL_UP = 4.7e3
# Logic's delays are rated at this supply, and grow as it falls. Its supervisor trips under this share of it.
RATED_LOGIC, SUPERVISED_SHARE = 5.0, 0.9
CHOICES: dict[str, Sequence[Chip]] = {
    "opamp": catalogue.OP_AMPS,
    "comparator": catalogue.COMPARATORS,
    "switch": catalogue.SWITCHES,
    "gate": catalogue.GATES,
    "one_shot": catalogue.ONE_SHOTS,
    "reference": catalogue.REFERENCES,
}


@dataclass(frozen=True)
class Wish:
    """What a user says of a chip. Stated `figures` are simulated as stated, and the part must meet them.

    needs: what else a part that isn't named must meet.
    """

    part: str | None = None
    model: Subcircuit | None = None
    figures: Mapping[str, float] = field(default_factory=dict)
    needs: Mapping[str, float] = field(default_factory=dict)


class Picked(NamedTuple):
    """`shortfalls` are a sentence for each way in which no board could be built as it is simulated."""

    chips: Chips
    shortfalls: tuple[str, ...]


def pick_chips(
    time_scale: float, supply: float, wishes: Mapping[str, Wish], logic: float = RATED_LOGIC
) -> Picked:
    """Fails if a wish names a part that the catalogue lacks."""
    chips: dict[str, Any] = {}
    shortfalls: list[str] = []
    too_slow = False
    for role, choices in CHOICES.items():
        wish = wishes.get(role, Wish())
        speeds = {
            figure: need / time_scale if figure in MORE_IS_BETTER else need * time_scale
            for figure, need in SPEEDS.get(role, {}).items()
        }
        stated = {figure: need for figure, need in wish.figures.items() if figure != "pull_up"}
        needs = (
            {"least_supply": supply, "most_supply": supply}
            | speeds
            | ({} if wish.part else {**wish.needs, **stated})
        )
        slower = RATED_LOGIC / logic if role in ("gate", "one_shot") else 1.0
        chip = min(
            (each.paced(max(slower, 1.0)) for each in _named(choices, wish.part)),
            key=lambda each: _distance(each, needs),
        )
        unmet = [] if wish.model else [figure for figure in needs if _excess(chip, figure, needs) > 1]
        shortfalls += [_sentence(chip, figure, needs[figure], bool(wish.part)) for figure in unmet]
        too_slow |= not wish.part and any(figure in speeds and figure not in stated for figure in unmet)
        chips[role] = _unsold(chip) if unmet and not wish.part else chip
    slowness = time_scale / TYPICAL_TIME_SCALE if too_slow else max(time_scale / SLOWEST_TIME_SCALE, 1.0)
    for role, chip in chips.items():
        wish = wishes.get(role, Wish())
        chip = chip if wish.part and too_slow else chip.paced(slowness)
        chips[role] = replace(_modelled(chip, wish) if wish.model else chip, **wish.figures)
        if wish.model and wish.model.supplies != (-supply, supply):
            low, high = wish.model.supplies
            shortfalls.append(
                f"{wish.model.subcircuit} is simulated on {low:g} V and {high:+g} V, but the board has "
                f"±{supply:g} V: set circuit.supply to match"
            )
    if too_slow:
        shortfalls.append(f"so the chips are simulated {1 / slowness:.3g} times faster than real ones")
    supervisor = next(each for each in catalogue.SUPERVISORS if each.threshold < SUPERVISED_SHARE * logic)
    return Picked(Chips(**chips, supervisor=supervisor), tuple(shortfalls))


def _named(choices: Sequence[Kind], name: str | None) -> Sequence[Kind]:
    """A part goes by its own name, or by the start of a part number, such as OPA4192."""
    if name is None:
        return choices
    wanted = name.strip().upper()
    for chip in choices:
        numbers = (package.part_number for package in chip.packages)
        if wanted == chip.name or (len(wanted) > 4 and any(each.startswith(wanted) for each in numbers)):
            return [chip]
    names = ", ".join(chip.name for chip in choices)
    raise DesignError(f"the catalogue has no {choices[0].title} {name!r:.40}; it has {names}")


def _excess(chip: Chip, figure: str, needs: Mapping[str, float]) -> float:
    """The factor by which the chip misses a need; at most 1 if it meets it."""
    ours, theirs = abs(getattr(chip, figure)) + 1e-30, needs[figure] + 1e-30
    return float(theirs / ours if figure in MORE_IS_BETTER else ours / theirs) * (1 - 1e-9)


def _distance(chip: Chip, needs: Mapping[str, float]) -> tuple[int, float]:
    misses = [excess for figure in needs if (excess := _excess(chip, figure, needs)) > 1]
    return len(misses), max(misses, default=0.0)


def _sentence(chip: Chip, figure: str, need: float, named: bool) -> str:
    unit = UNITS.get(figure, "V")
    has, wanted = with_unit(getattr(chip, figure), unit, 3), with_unit(need, unit, 3)
    what = f"{figure.replace('_', ' ')} of {wanted} or {'more' if figure in MORE_IS_BETTER else 'less'}"
    if named:
        return f"the design needs a {what}, but the {chip.title} {chip.name} has {has}"
    return f"no {chip.title} in the catalogue meets the design's {what}: the nearest, {chip.name}, has {has}"


def _unsold(chip: Kind) -> Kind:
    """A chip with the pins of a real one, and figures that nobody sells."""
    packages = tuple(replace(package, part_number="") for package in chip.packages)
    return replace(chip, name=f"better than {chip.name}", manufacturer="", packages=packages)


def _modelled(chip: Chip, wish: Wish) -> Chip:
    """Unless a part is named too, the model stands for a dual of that name, with the usual pins."""
    model = wish.model
    assert model
    figures: dict[str, Any] = {"pull_up": MODEL_PULL_UP}
    packages: tuple[Package, ...] = (catalogue.dual(model.subcircuit),)
    if chip.kind == "op_amp":
        figures = {"headroom": min(MODEL_HEADROOM, MODEL_HEADROOM_SHARE * min(map(abs, model.supplies)))}
    elif "gnd" in model.pins:
        packages = (replace(catalogue.COMPARATORS[0].packages[0], part_number=model.subcircuit),)
    if not wish.part:
        figures |= {"name": model.subcircuit, "manufacturer": "", "packages": packages}
    changed: dict[str, Any] = figures | {"offset": 0.0}
    return replace(chip, model=model, **changed)
