"""Export a scenario's board: a deck, parts lists, a schematic and a KiCad project, all from one netlist."""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path

from tem_circuits.export import kicad
from tem_circuits.export.bill import bill_of_materials, order_list
from tem_circuits.export.bring_up import bring_up
from tem_circuits.export.svg import draw_schematic
from temloop.bench.board import build_circuit
from temloop.bench.rules import broken_rules
from temloop.bench.spice import deck
from temloop.bench.stimulus import draw_stimulus, to_waveform
from temloop.files.outputs import check_folder, write_files
from temloop.model.errors import InputError
from temloop.scenario import Scenario
from temloop.scenario.loading import blaming

__all__ = ["export_board", "export_netlist"]

# Every export has had these.
FIRST_FILES = ("deck.cir", "bom.csv", "schematic.svg")
UNO_WIRING = "On an Arduino Uno, the spike goes to D8 and D4, and the polarity to D2."


def export_netlist(
    scenario: Scenario,
    out: str | PathLike[str],
    *,
    seed: int | None = None,
    warn: Callable[[str], object] = lambda sentence: None,
) -> list[Path]:
    """As `export_board`, but return only the paths of deck.cir, bom.csv and schematic.svg."""
    return export_board(scenario, out, seed=seed, warn=warn)[: len(FIRST_FILES)]


def export_board(
    scenario: Scenario,
    out: str | PathLike[str],
    *,
    seed: int | None = None,
    warn: Callable[[str], object] = lambda sentence: None,
) -> list[Path]:
    """Write the deck, the parts lists, the schematic and the KiCad project in `out`, and return their paths.

    With no seed, parts have their nominal values. With one, they are those that `run` draws from it.
    `warn` is told of each rule that the board breaks, and if an earlier export is replaced. Any other file in
    the way, such as a run's deck or a schematic that KiCad has saved, is an InputError.
    """
    with blaming(scenario.name):
        circuit = build_circuit(scenario, seed=seed or 0)
    circuit = circuit.nominal() if seed is None else circuit
    broken = list(broken_rules(scenario, circuit))
    circuit = replace(circuit, notes=(*[UNO_WIRING] * (scenario.board.profile == "atmega328p"), *broken))
    lanes = tuple(replace(lane, noise=0.0) for lane in circuit.lanes)
    quiet = replace(circuit, build=replace(circuit.build, noisy=False), lanes=lanes)
    stimulus = draw_stimulus(scenario, seed=seed or 0)
    contents = {
        "deck.cir": deck(quiet, to_waveform(scenario, stimulus), seed=stimulus.seed),
        "bom.csv": bill_of_materials(circuit),
        "schematic.svg": draw_schematic(circuit),
        "order.csv": order_list(circuit),
        "test-points.csv": bring_up(circuit),
        **kicad.kicad_project(circuit),
    }
    folder = Path(out)
    check_folder(folder)
    # KiCad keeps the user's own settings in the project's file.
    new = {
        name: text
        for name, text in contents.items()
        if name != kicad.SETTINGS or not (folder / name).exists()
    }
    _check_replaceable(folder, new, warn)
    write_files(folder, new)
    for sentence in broken:
        warn(sentence)
    return [folder / name for name in contents]


def _check_replaceable(folder: Path, contents: dict[str, str], warn: Callable[[str], object]) -> None:
    present = {name: (folder / name).read_bytes() for name in contents if (folder / name).is_file()}
    changed = [name for name, content in present.items() if content != contents[name].encode()]
    if changed and (not present.keys() >= set(FIRST_FILES) or (folder / "summary.json").exists()):
        raise InputError(
            f"{folder / changed[0]}: exists and is not from an earlier export; choose another folder"
        )
    for name in changed:
        if ".kicad_s" in name and kicad.GENERATOR.encode() not in present[name]:
            raise InputError(
                f"{folder / name}: has been saved by KiCad, so it may hold your work; choose another folder"
            )
    if changed:
        warn(f"{folder}: replacing the earlier export's {', '.join(changed)}")
