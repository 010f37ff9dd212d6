"""Where each block's parts go in a schematic. A test checks every layout's wiring against the deck.

A path is points joined by `-` for a wire, or by the name of a part. It may end in `gnd`. An amplifier or a
gate at (x, y) has its inputs at (x, y ± 0.5), with the given sign on top, and its output at (x + 2, y).
A block is entered at (0, 0) and left at y = 0, so that blocks join up in a row. Coordinates are in quarters,
which are KiCad's grid. A block with no layout is drawn as a row of parts with named nets.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

Point = tuple[float, float]


@dataclass(frozen=True)
class Layout:
    """`ports` are in the order of the block's pins. `logic_supply` has the points that are on that net."""

    ports: str
    paths: tuple[str, ...]
    chips: dict[str, tuple[float, float, str]] = field(default_factory=dict)
    logic_supply: str = ""

    def segments(self) -> Iterator[tuple[Point, str, Point]]:
        for path in self.paths:
            words = path.removesuffix(" gnd").split()
            ends = points(" ".join(words[::2]))
            yield from zip(ends, words[1::2], ends[1:], strict=False)

    def grounds(self) -> list[Point]:
        return points(" ".join(path.split()[-2] for path in self.paths if path.endswith(" gnd")))


def points(text: str) -> list[Point]:
    return [(float(x), float(y)) for x, y in (word.split(",") for word in text.split())]


def _shunt(series: str, shunt: str) -> Layout:
    return Layout("0,0 4,0", (f"0,0 {series} 3,0 - 4,0", f"3,0 {shunt} 3,-2.5 gnd"))


def _inverting(x: float, feed: str, *feedback: str) -> tuple[str, ...]:
    """The paths round an amplifier at (x + 4, −0.5), from (x, 0) to (x + 6.5, 0)."""
    left, right = x + 3, x + 6.5
    rungs = (
        f"{left},{y - 1.5} - {left},{y} {part} {right},{y} - {right},{y - 1.5}"
        for y, part in zip((1.5, 3, 4.5), feedback, strict=False)
    )
    return (f"{x},0 {feed} {left},0 - {x + 4},0", f"{x + 6},-.5 - {right},-.5 - {right},0", *rungs)


def _grounded(x: float, feed: str, *feedback: str) -> tuple[str, ...]:
    return (*_inverting(x, feed, *feedback), f"{x + 4},-1 - {x + 3.5},-1 - {x + 3.5},-1.5 gnd")


def _following(x: float) -> tuple[str, ...]:
    """The paths that make an amplifier at (x, −0.5) a follower, whose output leaves at (x + 3, 0)."""
    left, right = x - 0.5, x + 2.5
    loop = f"{x},-1 - {left},-1 - {left},-2 - {right},-2 - {right},-.5"
    return (loop, f"{x + 2},-.5 - {right},-.5 - {right},0 - {x + 3},0")


def _resonator(feed: str) -> Layout:
    loop = ("19.5,0 - 20.5,0 - 20.5,4.5 R6 3,4.5 - 3,3", "13,-.5 - 13,-3 - 21.5,-3 - 21.5,0 - 22,0")
    paths = (*_grounded(0, feed, "C1", "R2"), *_grounded(6.5, "R3", "C2"), *_grounded(13, "R4", "R5"), *loop)
    return Layout("0,0 22,0", paths, {f"U{n + 1}": (4 + 6.5 * n, -0.5, "-") for n in range(3)})


_AMPLIFIER = (
    "0,0 - 3.5,0",
    "3.5,-1 - 3,-1 - 3,-2.75 R2 6,-2.75 - 6,-.5",
    "3,-2.75 R1 .5,-2.75 gnd",
    "5.5,-.5 - 6,-.5 - 6,0 - 6.5,0",
)
# The power-on switch, above an integrator at the origin.
_EMPTYING = "3,2.75 - 3,4 - 4,4", "6,4 - 6.5,4", "2.75,3 - 4,3"

LAYOUTS = {
    "low_pass": _shunt("R1", "C1"),
    "high_pass": _shunt("C1", "R1"),
    "divider": _shunt("R1", "R2"),
    "follower": Layout("0,0 4,0", ("0,0 - 1,0", *_following(1)), {"U1": (1, -0.5, "+")}),
    "amplifier": Layout("0,0 6.5,0", _AMPLIFIER, {"U1": (3.5, -0.5, "+")}),
    "trimmed_amplifier": Layout(
        "0,0 .5,-4.5 6.5,0",
        (*_AMPLIFIER, "3,-2.75 - 3,-4.5 R3 .5,-4.5"),
        {"U1": (3.5, -0.5, "+")},
    ),
    "sallen_key": Layout(
        "0,0 9.5,0",
        (
            "0,0 R1 2.5,0 R2 5,0 - 6.5,0",
            "5,0 C2 5,-2.5 gnd",
            "2.5,0 - 2.5,1.5 C1 9,1.5 - 9,0",
            *_following(6.5),
        ),
        {"U1": (6.5, -0.5, "+")},
    ),
    "cancel": Layout(
        "3,-2 0,0 7,0",
        (*_inverting(0, "R1", "R2"), "3,-2 - 3.5,-2 - 3.5,-1 - 4,-1", "6.5,0 - 7,0"),
        {"U1": (4, -0.5, "-")},
    ),
    "cancel_pair": Layout(
        "3,1.5 3,-2.75 0,0 9.5,0",
        (
            "0,0 - 3,0 R4 5.5,0 - 6.5,0",
            "3,1.5 R3 5.5,1.5 - 5.5,0",
            "3,-2.75 R1 6,-2.75 R2 9,-2.75 - 9,-.5",
            "6,-2.75 - 6,-1 - 6.5,-1",
            "8.5,-.5 - 9,-.5 - 9,0 - 9.5,0",
        ),
        {"U1": (6.5, -0.5, "+")},
    ),
    "average": Layout(
        "3,3 3,1.5 0,0 9.5,0",
        (
            "0,0 - 3,0 R3 5.5,0 - 6.5,0",
            "3,1.5 R2 5.5,1.5 - 5.5,0",
            "3,3 R1 5.5,3 - 5.5,1.5",
            *_following(6.5),
        ),
        {"U1": (6.5, -0.5, "+")},
    ),
    "resonator": _resonator("R1"),
    "step_resonator": _resonator("C3"),
    "resistor": Layout("0,0 3,0", ("0,0 R1 3,0",)),
    "integrator": Layout(
        "0,0 3,2.75 7,0", (*_grounded(0, "R1", "C1"), "3,1.5 - 3,2.75", "6.5,0 - 7,0"), {"U1": (4, -0.5, "-")}
    ),
    "differencer": Layout(
        "0,0 3,2.75 7,0", (*_grounded(0, "C2", "C1"), "3,1.5 - 3,2.75", "6.5,0 - 7,0"), {"U1": (4, -0.5, "-")}
    ),
    "inverter": Layout("0,0 7,0", (*_grounded(0, "R1", "R2", "C1"), "6.5,0 - 7,0"), {"U1": (4, -0.5, "-")}),
    "spike_logic": Layout(
        "0,0 0,-1 11,-.5 12,-9.5 12,-6.5 23,-6 23,-9 23,0",
        (
            *(
                "0,0 - 1.25,0 - 2,0",
                "1.25,0 - 1.25,-6 - 4,-6",
                "0,-1 - .5,-1 - 2,-1",
                ".5,-1 - .5,-10 - 4,-10",
            ),
            *("4,-.5 - 4.5,-.5 - 4.5,0 - 5,0", "4.5,-.5 - 4.5,-1 - 5,-1", "7,-.5 - 11,-.5 - 13,-.5"),
            *(
                "13,0 - 12,0 - 12,1.25 - 11,1.25 gnd",
                "13,-1 - 12.5,-1",
                "13,-1.5 - 12,-1.5 - 12,-2.5 R1 9,-2.5",
            ),
            "12,-2.5 C1 12,-4.5 - 12.75,-4.5 - 12.75,-2 - 13,-2",
            "6,-6.5 - 6.5,-6.5 - 6.5,-7.75 - 3,-7.75 - 3,-9 - 4,-9",
            "6,-9.5 - 7,-9.5 - 7,-8.25 - 3.5,-8.25 - 3.5,-7 - 4,-7",
            *("6.5,-6.5 - 12,-6.5 - 18,-6.5", "7,-9.5 - 12,-9.5 - 18,-9.5", "16,0 - 23,0"),
            *(
                "16,-.5 - 17,-.5 - 17,-5.5 - 18,-5.5",
                "17,-5.5 - 17,-8.5 - 18,-8.5",
                "20,-6 - 23,-6",
                "20,-9 - 23,-9",
            ),
        ),
        {
            **{"U1": (2, -0.5, "+"), "U2": (5, -0.5, "+"), "U3": (4, -6.5, "+"), "U4": (4, -9.5, "-")},
            **{"U5": (13, -1, "+"), "U6": (18, -6, "+"), "U7": (18, -9, "+")},
        },
        logic_supply="12.5,-1 9,-2.5",
    ),
    "pull_up": Layout("0,0", ("0,0 R1 0,2.5",), logic_supply="0,2.5"),
    "reset": Layout(
        "2,13 -3,5.5 2.75,3 3,2.75 6.5,4",
        (
            *_EMPTYING,
            *(f"3,{y - 2.5} - 3,{y} - 4,{y}" for y in (6.5, 9, 11.5)),
            *(f"6.5,{y - 2.5} - 6.5,{y} - 6,{y}" for y in (6.5, 9, 11.5)),
            *("4,5.5 - 0,5.5 R1 -3,5.5", "0,5.5 C1 0,3 gnd", "4,8 - 2,8 - 2,10.5 R2 2,13", "2,10.5 - 4,10.5"),
        ),
        {f"U{4 - n}": (4, 3.5 + 2.5 * n, "+") for n in range(4)},
    ),
    "feedback": Layout(
        "-3,8.5 -3,11.5 -3,7.5 -3,10.5 2.75,3 3,2.75 6.5,4",
        (
            *_EMPTYING,
            *("3,4 - 3,5 R1 3,7.5 - 3,8.5 - 3,11.5 - 2,11.5", "2,8.5 - 3,8.5"),
            *("-3,8.5 - 0,8.5", "-3,11.5 - 0,11.5", "-3,7.5 R2 0,7.5", "-3,10.5 R3 0,10.5"),
        ),
        {"U1": (0, 8, "+"), "U2": (0, 11, "+"), "U3": (4, 3.5, "+")},
    ),
    "detector": Layout(
        "0,0 3,-1 6.5,0",
        ("0,0 - 3.5,0", "3,-1 - 3.5,-1", "5.5,-.5 - 6,-.5 - 6,0 - 6.5,0"),
        {"U1": (3.5, -0.5, "+")},
    ),
}
