import csv
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest

from tem_circuits.simulation import record_nodes
from temloop.bench.board import build_circuit
from temloop.cli.netlist import netlist
from temloop.commands.netlist import export_board, export_netlist
from temloop.model.errors import InputError
from temloop.scenario import example_names, load_scenario
from tests.circuits.boards import MODELS
from tests.circuits.connections import of_deck, of_schematic
from tests.host.bench.test_spice import SCENARIOS


def labels(schematic):
    texts = ElementTree.parse(schematic).iter("{http://www.w3.org/2000/svg}text")
    return ["".join(text.itertext()).strip() for text in texts]


def rows(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


@pytest.mark.parametrize("name", [name for name in example_names() if load_scenario(name).states_machine])
def test_the_kicad_schematic_is_wired_like_the_deck(tmp_path, name):
    scenario = load_scenario(name)
    export_board(scenario, tmp_path)
    nets, values = of_deck((tmp_path / "deck.cir").read_text(), build_circuit(scenario, seed=0))
    assert len(nets) > 15
    assert of_schematic((tmp_path / "board.kicad_sch").read_text("utf-8")) == (nets, values)


@pytest.mark.parametrize("name", ["starter", "level-crossing", "sigma-delta"])
def test_the_loop_is_drawn_in_wires(tmp_path, name):
    export_board(load_scenario(name), tmp_path)
    parts = {role: row["reference"] for row in rows(tmp_path / "bom.csv") for role in row["role"].split()}
    nets = of_schematic((tmp_path / "board.kicad_sch").read_text("utf-8"), labels=False)[0]
    back = "feedback" if name == "sigma-delta" else "reset"
    amplifier = "change.U1" if name == "level-crossing" else "integrator.U1"
    last = "logic.U4" if name == "sigma-delta" else "logic.U5"
    for pair in (
        (amplifier, "positive_trip.U1"),
        (amplifier, "negative_trip.U1"),
        ("negative_trip.U1", "logic.U1"),
        (last, f"{back}.R2"),
        (f"{back}.R2", f"{back}.U1"),
        (f"{back}.U3", amplifier),
    ):
        assert any({parts[f"ch0.{role}"] for role in pair} <= {part for part, _ in net} for net in nets), pair


@pytest.mark.parametrize(("name", "seed"), [("two-channels", None), ("crossing", 7)])
def test_deck_lists_and_picture_hold_the_same_parts(tmp_path, capsys, name, seed):
    (tmp_path / "scenario.toml").write_text(SCENARIOS[name])
    netlist(str(tmp_path / "scenario.toml"), tmp_path / "new folder", seed)
    deck, bill, schematic, order, *_ = (tmp_path / path for path in capsys.readouterr().out.splitlines())
    circuit = build_circuit(load_scenario(tmp_path / "scenario.toml"), seed=7)
    passive = [row for row in rows(bill) if row["unit"] in ("ohm", "F")]
    listed = {row["reference"]: float(row["value"]) for row in passive}
    assert of_deck(deck.read_text(), circuit)[1] == listed
    drawn = {p.name: p.value if seed else p.nominal for p in circuit.parts if p.unit in ("ohm", "F")}
    assert drawn.items() <= {row["role"]: float(row["value"]) for row in passive}.items()
    assert listed.keys() <= {word for label in labels(schematic) for word in label.split()}
    ordered = [reference for row in rows(order) for reference in row["references"].split()]
    assert sorted(ordered) == sorted(row["reference"] for row in rows(bill) if row["part"] != "test point")
    assert order.read_text("utf-8").startswith("references,quantity,value,manufacturer,part_number,package\n")
    assert all(row["part_number"] and row["manufacturer"] for row in rows(order))


def test_test_points_hold_the_voltages_of_drawn_boards(tmp_path):
    scenario = load_scenario("rc-espline")
    export_board(scenario, tmp_path)
    ground, *points = rows(tmp_path / "test-points.csv")
    assert ground["net"] == "0" and len(points) == 5
    for seed in range(3):
        circuit = build_circuit(scenario, seed=seed)
        nodes = tuple(point["net"] for point in points)
        *_, last = record_nodes(circuit, np.array([0, 1e-3]), np.zeros(2), nodes, 0)
        for point, volts in zip(points, last[-1, 1:], strict=True):
            assert float(point["least"]) <= volts <= float(point["most"]), point


def test_deck_with_a_pspice_model_runs_by_its_own_instructions_away_from_the_model(tmp_path):
    model = tmp_path / "a <b> & $c$.lib"
    shutil.copy(MODELS / "behavioural.lib", model)
    text = SCENARIOS["pspice-opamp"].replace("my models/behavioural.lib", model.name)
    (tmp_path / "scenario.toml").write_text(text)
    deck, bill, schematic = export_netlist(load_scenario(tmp_path / "scenario.toml"), tmp_path / "out")
    model.unlink()
    assert model.name in bill.read_text("utf-8")
    assert any("PSAMP" in label for label in labels(schematic))
    command = re.search(r"Run: (.* deck\.cir)", deck.read_text())[1].split()
    output = subprocess.check_output(command, cwd=deck.parent, text=True, stderr=subprocess.DEVNULL)
    assert 1 < float(re.search(r"ch0_peak\s+=\s+(\S+)", output)[1]) < 2.7


def test_a_file_in_the_way_is_reported(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(InputError, match="out: is not a folder"):
        export_netlist(load_scenario("rc-espline"), tmp_path / "out")


def test_only_an_earlier_export_is_replaced_and_not_in_silence(tmp_path):
    scenario, said = load_scenario("plain-rc"), []
    (tmp_path / "deck.cir").write_text("* a run's deck")
    with pytest.raises(InputError, match=r"deck\.cir: exists and is not from an earlier export"):
        export_netlist(scenario, tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["* a run's deck"]
    for seed in (None, None, 3):
        export_netlist(scenario, tmp_path / "parts", seed=seed, warn=said.append)
    assert len(said) == 1 and "replacing the earlier export's deck.cir" in said[0]
