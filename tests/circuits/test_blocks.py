"""The block files on their own, in the ngspice program."""

import re
import subprocess
from importlib.resources import files

import pytest

from tem_circuits.layouts import LAYOUTS, points
from tem_circuits.parts import block_pins, block_text

BLOCKS = sorted(path.name.removesuffix(".subckt") for path in (files("tem_circuits") / "blocks").iterdir())


def measure(folder, *lines):
    deck = folder / "block.cir"
    deck.write_text("\n".join(["* block", *map(block_text, BLOCKS), *lines, ".end"]))
    result = subprocess.run(["ngspice", "-b", deck], capture_output=True, text=True, check=True)
    return {name: float(value) for name, value in re.findall(r"(?m)^([a-z]+)\s+=\s+(\S+)", result.stdout)}


def test_every_block_runs_with_its_defaults(tmp_path):
    lines = []
    for kind in BLOCKS:
        nodes = [f"{kind}_{pin}" for pin in block_pins(kind)]
        lines += [f"X{kind} {' '.join(nodes)} tem_{kind}", *(f"R{node} {node} 0 10k" for node in nodes)]
    assert measure(tmp_path, *lines, ".tran 1u 10u", ".meas tran rest find v(follower_out) at=9u") == {
        "rest": 0
    }


def test_opamp_has_its_offset_bandwidth_slew_rate_and_rails(tmp_path):
    found = measure(
        tmp_path,
        "V1 in 0 PWL(0 0 1u 0 1.001u 10m 3u 10m 3.001u 4 10u 4 10.001u 6)",
        "X1 in out out tem_opamp params: vos=1m gbw=1Meg slew=1Meg rail=4.5",
        ".tran 2n 13u 0 2n",
        ".meas tran offset find v(out) at=0.5u",
        ".meas tran lag when v(out)=7.3212m",
        ".meas tran slew trig v(out) val=1 rise=1 targ v(out) val=3 rise=1",
        ".meas tran rail max v(out)",
    )
    assert found["offset"] == pytest.approx(1e-3, rel=1e-3)
    assert found["lag"] - 1e-6 == pytest.approx(159.2e-9, rel=0.01)  # 1 / (2π · 1 MHz)
    assert found["slew"] == pytest.approx(2e-6, rel=1e-3)
    assert found["rail"] == pytest.approx(4.5, abs=0.011)


def test_comparator_and_one_shot_keep_their_times(tmp_path):
    found = measure(
        tmp_path,
        "V1 in 0 PWL(0 -1 20u 1 21u -1)",
        "X1 in 0 up tem_comparator params: vos=0.1 delay=250n",
        "X2 up 0 reset tem_one_shot params: width=20u",
        ".tran 1u 40u",
        ".meas tran edge when v(up)=2.5 rise=1",
        ".meas tran width trig v(reset) val=2.5 rise=1 targ v(reset) val=2.5 fall=2",
    )
    assert found == pytest.approx({"edge": 9.25e-6, "width": 20e-6}, rel=1e-3)


def test_switch_has_its_on_resistance_and_injects_its_charge(tmp_path):
    found = measure(
        tmp_path,
        "V1 control 0 PWL(0 5 1u 5 1.03u 0)",
        "X1 held 0 control tem_switch params: ron=40 charge=2p",
        "C1 held 0 1n",
        "X2 loaded 0 control tem_switch params: ron=40",
        "I1 0 loaded PWL(0 1m 0.5u 1m 0.6u 0)",
        ".tran 10n 2u",
        ".meas tran drop find v(loaded) at=0.4u",
        ".meas tran step find v(held) at=1.9u",
    )
    assert found == pytest.approx({"drop": 0.04, "step": -2e-3}, rel=0.03)


@pytest.mark.parametrize("kind", [kind for kind, layout in LAYOUTS.items() if not layout.box])
def test_schematic_is_wired_like_the_netlist(kind):
    layout = LAYOUTS[kind]
    nets = {}

    def net(point):
        while point in nets:
            point = nets[point]
        return point

    wires = [(start, end) for start, part, end in layout.segments() if part == "-"]
    for start, end in wires + [(point, "ground") for point in layout.grounds()]:
        if net(start) != net(end):
            nets[net(start)] = net(end)
    drawn = {part: (start, end) for start, part, end in layout.segments() if part != "-"}
    for name, (x, y, upper) in layout.amplifiers.items():
        side = 0.5 if upper == "+" else -0.5
        drawn[name] = ((x, y + side), (x, y - side), (x + 2, y))
    on_paper = {}
    for part, ends in [
        *drawn.items(),
        *zip(block_pins(kind), zip(points(layout.ports)), strict=True),
        ("0", ["ground"]),
    ]:
        for index, end in enumerate(ends):
            on_paper.setdefault(net(end), set()).add((part, index if part[0] == "U" else 0))
    in_netlist = {node: {(node, 0)} for node in ("0", *block_pins(kind))}
    for part, *nodes in (line.split() for line in block_text(kind).splitlines() if line[0] in "RCX"):
        part = part.removeprefix("X")
        for index, node in enumerate(nodes[: 3 if part[0] == "U" else 2]):
            in_netlist.setdefault(node, set()).add((part, index if part[0] == "U" else 0))
    assert set(map(frozenset, on_paper.values())) == set(map(frozenset, in_netlist.values()))
