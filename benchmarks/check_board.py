"""KiCad's own verdict on every bundled circuit. Run with `make check-board`.

The rules check must find nothing, and KiCad's netlist must have the deck's connections and values, with a
footprint that exists on every part. The schematics are left in out/boards as PDF files.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from temloop import example_names, export_board, load_scenario
from temloop.bench.board import build_circuit
from tests.circuits.connections import of_deck, of_kicad_netlist

OUT = Path("out", "boards")


def with_standard_footprints(settings):
    """KiCad copies this table when its window first opens, which here it never does."""
    version = subprocess.check_output(["kicad-cli", "version"], text=True).split(".")[0]
    template = Path(shutil.which("kicad-cli")).resolve().parents[1] / "share/kicad/template/fp-lib-table"
    if not template.exists():
        return os.environ
    (folder := Path(settings, f"{version}.0")).mkdir()
    shutil.copy(template, folder)
    return os.environ | {"KICAD_CONFIG_HOME": settings}


def check(name, environment):
    scenario, folder = load_scenario(name), OUT / name
    shutil.rmtree(folder, ignore_errors=True)
    export_board(scenario, folder)
    for command in (
        "erc --severity-all --format json -o erc.json",
        "export netlist -o board.net",
        "export pdf -o board.pdf",
    ):
        arguments = ["kicad-cli", "sch", *command.split(), "board.kicad_sch"]
        subprocess.run(arguments, cwd=folder, env=environment, check=True, capture_output=True)
    sheets = json.loads((folder / "erc.json").read_text())["sheets"]
    faults = [each["description"] for sheet in sheets for each in sheet["violations"]]
    theirs = of_kicad_netlist((folder / "board.net").read_text())
    ours = of_deck((folder / "deck.cir").read_text(), build_circuit(scenario, seed=0))
    verdict = "the same as" if theirs == ours else "NOT THE SAME AS"
    print(
        f"{name}: {len(faults)} violations; {len(ours[0])} nets and {len(ours[1])} values, {verdict} "
        "the deck's"
    )
    print(*sorted(set(faults)), sep="\n", end="\n" * bool(faults))
    return not faults and theirs == ours


def main():
    with tempfile.TemporaryDirectory() as settings:
        environment = with_standard_footprints(settings)
        drawn = [name for name in example_names() if load_scenario(name).states_machine]
        sys.exit(not all([check(name, environment) for name in drawn]))  # noqa: C419


if __name__ == "__main__":
    main()
