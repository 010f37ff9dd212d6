import csv
import re
import shutil
import subprocess
from collections import Counter
from xml.etree import ElementTree

import pytest

from temloop.bench.spice import build_circuit
from temloop.cli.netlist import netlist
from temloop.commands.netlist import export_netlist
from temloop.model.errors import InputError
from temloop.scenario import load_scenario
from tests.circuits.boards import MODELS
from tests.host.bench.test_spice import SCENARIOS

POWERS = {"p": -12, "n": -9, "u": -6, "µ": -6, "m": -3, "": 0, "k": 3, "M": 6, "Meg": 6}


def number(text):
    digits, prefix = re.fullmatch(r"([\d.]+)(\D*?)F?", text).groups()
    return float(f"{digits}e{POWERS[prefix]}")


def labels(schematic):
    texts = ElementTree.parse(schematic).iter("{http://www.w3.org/2000/svg}text")
    return ["".join(text.itertext()).strip() for text in texts]


@pytest.mark.parametrize(("name", "seed"), [("two-channels", None), ("crossing", 7)])
def test_deck_bill_and_schematic_hold_the_same_values(tmp_path, capsys, name, seed):
    (tmp_path / "scenario.toml").write_text(SCENARIOS[name])
    netlist(str(tmp_path / "scenario.toml"), tmp_path / "new folder", seed)
    deck, bill, schematic = (tmp_path / path for path in capsys.readouterr().out.splitlines())
    rows = list(csv.DictReader(bill.read_text("utf-8").splitlines()))
    listed = {row["reference"]: float(row["value"]) for row in rows if row["unit"] in ("ohm", "F")}
    parts = build_circuit(load_scenario(tmp_path / "scenario.toml"), seed=7).parts
    assert listed == {p.name: p.value if seed else p.nominal for p in parts if p.unit in ("ohm", "F")}
    in_deck = {
        f"{block.replace('_', '.', 1)}.{part.upper()}": number(value)
        for block, values in re.findall(r"(?m)^X(ch\S+) .* params:(.*)", deck.read_text())
        for part, value in re.findall(r" ([rc]\d)=(\S+)", values)
    }
    assert in_deck == listed
    drawn = [label.split() for label in labels(schematic) if re.match(r"[RC]\d ", label)]
    assert Counter((part, number(value)) for part, value in drawn) == Counter(
        (reference[-2:], float(f"{value:.4g}")) for reference, value in listed.items()
    )
    chips = sum(row["part"] in ("op-amp", "comparator") for row in rows)
    assert chips == sum(bool(re.fullmatch(r"U\d", label)) for label in labels(schematic))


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
    with pytest.raises(InputError, match="can't be made into a folder"):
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
