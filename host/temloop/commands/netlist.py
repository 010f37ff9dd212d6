"""Export a scenario's board: a deck, a bill of materials and a schematic, all from one set of values."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path

from tem_circuits.bill import bill_of_materials
from tem_circuits.schematic import draw_schematic
from temloop.bench.spice import build_circuit, deck
from temloop.bench.stimulus import draw_stimulus, to_waveform
from temloop.files.atomic import write_atomically
from temloop.model.errors import InputError
from temloop.scenario import Scenario

__all__ = ["export_netlist"]


def export_netlist(
    scenario: Scenario,
    out: str | PathLike[str],
    *,
    seed: int | None = None,
    warn: Callable[[str], object] = lambda sentence: None,
) -> list[Path]:
    """Write deck.cir, bom.csv and schematic.svg in `out`, and return their paths.

    With no seed, parts have their nominal values. With one, they are those that `run` draws from it.
    An earlier export is replaced, and `warn` is told. Any other deck.cir, such as a run's, is an InputError.
    """
    draw = seed or 0
    circuit = build_circuit(scenario, seed=draw)
    if seed is None:
        circuit = circuit.nominal()
    stimulus = draw_stimulus(scenario, seed=draw)
    contents = {
        "deck.cir": deck(circuit, to_waveform(scenario, stimulus), seed=stimulus.seed),
        "bom.csv": bill_of_materials(circuit),
        "schematic.svg": draw_schematic(circuit),
    }
    folder = Path(out)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: can't be made into a folder: {error.strerror}") from error
    _check_replaceable(folder, contents, warn)
    for name, content in contents.items():
        write_atomically(folder / name, content)
    return [folder / name for name in contents]


def _check_replaceable(folder: Path, contents: dict[str, str], warn: Callable[[str], object]) -> None:
    present = [name for name in contents if (folder / name).is_file()]
    changed = [name for name in present if (folder / name).read_bytes() != contents[name].encode()]
    if changed and (len(present) < len(contents) or (folder / "summary.json").exists()):
        raise InputError(
            f"{folder / changed[0]}: exists and is not from an earlier export; choose another folder"
        )
    if changed:
        warn(f"{folder}: replacing the earlier export's {', '.join(changed)}")
