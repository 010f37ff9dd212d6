"""A trigger's loop as one drawing: integrator, comparators, logic, and the way back, joined by wires."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

from tem_circuits.export.drawing import Artist, Drawing, Text
from tem_circuits.export.layouts import LAYOUTS, Point, points
from tem_circuits.netlist import Component

# Where each block goes, by its name in the lane. The reset and the feedback share the integrator's origin.
PLACES: dict[str, Point] = {
    **dict.fromkeys(("integrator", "change", "reset", "feedback"), (0, 0)),
    "bias": (0, -3.5),
    "leak": (3, -5.5),
    "positive_trip": (12, 0),
    "negative_trip": (12, -5),
    "positive_trip_load": (19.5, 0),
    "negative_trip_load": (19.5, -5),
    "logic": (22, 0),
}
# The wires that come with a block. Each ends at a port, or at another wire's corner.
WIRES = {
    "reset": ("6.5,1.5 6.5,4", "45,0 45,13 2,13"),
    "feedback": (
        "6.5,1.5 6.5,4",
        "34,-9.5 34,-12 -8,-12 -8,7.5 -3,7.5",
        "34,-6.5 34,-8 35,-8 35,-13 -9,-13 -9,10.5 -3,10.5",
    ),
    "bias": ("3,0 3,-3.5",),
    "leak": ("3,0 3,-3.5 3,-5.5", "6,-5.5 6.5,-5.5 6.5,-.5"),
    "positive_trip": ("18.5,0 19.5,0 22,0",),
    "negative_trip": ("18.5,-5 19.5,-5 21,-5 21,-1 22,-1",),
}
# To each comparator's first or second input, whichever watches the integrator.
WATCHING = {
    "positive_trip": ("7,0 8,0 12,0", "7,0 8,0 8,-1 15,-1"),
    "negative_trip": ("7,0 8,0 8,-1 8,-5 12,-5", "7,0 8,0 8,-1 8,-6 15,-6"),
}
# From this port on, these name their nets even where a wire meets them, as other parts use those nets.
NAMED_FROM = {"logic": 2, "reset": -1, "feedback": -1}


def loop_blocks(blocks: Mapping[str, Sequence[Component]]) -> list[str]:
    """Of a lane's blocks, by name, those that the loop takes. A lane with no loop gives none."""
    return [name for name in blocks if name in PLACES and blocks[name][0].block.kind in LAYOUTS] * bool(
        blocks.keys() & {"reset", "feedback"}
    )


def draw_loop(artist: Artist, blocks: Mapping[str, Sequence[Component]]) -> Drawing:
    watched = next(blocks[name] for name in ("integrator", "change") if name in blocks)[0].block.nodes[-1]
    paths = [path for name in blocks for path in WIRES.get(name, ())]
    paths += [
        WATCHING[name][blocks[name][0].block.nodes.index(watched)] for name in WATCHING if name in blocks
    ]
    drawing = Drawing()
    for corners in map(points, paths):
        drawing.wires += [wire for wire in pairwise(corners) if wire not in drawing.wires]
    # The integrator's summing node is also where the reset's or the feedback's own wires begin.
    met = {end for wire in drawing.wires for end in wire} | {(3, 2.75)}
    for name, members in blocks.items():
        (x, y), ports = PLACES[name], points(LAYOUTS[members[0].block.kind].ports)
        wired = {port for port in ports if (port[0] + x, port[1] + y) in met}
        wired -= set(ports[NAMED_FROM.get(name, len(ports)) :])
        drawing.add(artist.block(members, wired=wired), (x, y))
    title = "reset" if "reset" in blocks else "feedback"
    drawing.notes.append(Text(f"The {title} loop", (8, 12)))
    return drawing
