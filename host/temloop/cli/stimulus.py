"""temloop stimulus"""

from pathlib import Path
from typing import Annotated

from typer import Option

from temloop.cli.options import ScenarioArgument, SeedOption, load, quantity


def stimulus(
    scenario: ScenarioArgument,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the two files.")] = Path(),
    rate: Annotated[
        float | None,
        Option(
            metavar="HZ", parser=quantity, help="Samples a second, such as 1M. Default: 16 or more an event."
        ),
    ] = None,
    test: Annotated[bool, Option("--test", help="Export the test signal, not the known events.")] = False,
    seed: SeedOption = None,
) -> None:
    """Export the calibration stimulus for a waveform generator.

    Writes known.csv, the events for `calibrate --known`, and known-waveform.csv, the samples to play.
    For a bandlimited signal it writes only the samples, which are also what `--known` takes.
    """
    from temloop.commands.stimulus import generator_stimulus
    from temloop.files.outputs import write_new_files
    from temloop.files.tables import format_events, format_waveform

    loaded = load(scenario, seed=seed)
    events, waveform = generator_stimulus(loaded, "test" if test else "calibration", rate=rate)
    table, samples = ("truth.csv", "truth-waveform.csv") if test else ("known.csv", "known-waveform.csv")
    listed = {table: format_events(events)} if len(events) else {}
    write_new_files(out, listed | {samples: format_waveform(waveform)})
    if listed:
        print(f"{out / table}: {len(events)} events")
    print(
        f"{out / samples}: {len(waveform)} samples at {1 / waveform.time[1]:.9g} a second, "
        f"from {waveform.value.min():.6g} to {waveform.value.max():.6g}"
    )
    if (encoder := loaded.circuit.encoder) and encoder.input_level:
        print(f"Set the generator's offset to {encoder.input_level:g} V, the circuit's input_level.")
