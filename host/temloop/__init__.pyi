# The public API, which later releases keep. Everything else may change.
from .calibration import Calibration, calibrate
from .commands.calibrate import calibrate_file
from .commands.convert import convert_file
from .commands.decode import decode_file
from .commands.emulate import emulate
from .commands.encode import encode_scenario
from .commands.listen import listen
from .commands.netlist import export_board, export_netlist
from .commands.run import run_scenario
from .commands.stimulus import generator_stimulus
from .decoder import Decoder, decode
from .decoder.bound import cramer_rao
from .decoder.samples import rebuild
from .design.choice import choose_design
from .design.recorded import design_for_waveform, design_from_file
from .design.requirements import Requirements
from .design.text import scenario_text
from .files.calibration import read_calibration, write_calibration
from .files.edges import read_edges
from .files.tables import format_events, format_spikes, read_events
from .files.waveforms import read_waveform
from .link.sources import SpikeSource, read_spikes
from .model.conditions import Conditions
from .model.encoder import encode
from .model.errors import InputError, TemloopError
from .model.kernels import ESpline, Rational, Sampled, Unfiltered
from .model.machine import Channel, Machine
from .model.noise import Noise
from .model.output import filter_output, noise_at
from .model.records import DecodedEvents, DecodedWaveform, Events, Spikes, Waveform
from .model.score import Score, WaveformScore, score
from .model.signal import Pulse, Signal
from .model.triggers import Crossing, IntegrateAndFire, LevelCrossing, SigmaDelta
from .paper.reproduce import reproduce_paper
from .report.overview import plot
from .scenario import Scenario, example_names, example_text, load_scenario
from .sweep.analysis import Limits
from .sweep.run import sweep_scenario

__all__ = [
    "Calibration",
    "Channel",
    "Conditions",
    "Crossing",
    "DecodedEvents",
    "DecodedWaveform",
    "Decoder",
    "ESpline",
    "Events",
    "InputError",
    "IntegrateAndFire",
    "LevelCrossing",
    "Limits",
    "Machine",
    "Noise",
    "Pulse",
    "Rational",
    "Requirements",
    "Sampled",
    "Scenario",
    "Score",
    "SigmaDelta",
    "Signal",
    "SpikeSource",
    "Spikes",
    "TemloopError",
    "Unfiltered",
    "Waveform",
    "WaveformScore",
    "calibrate",
    "calibrate_file",
    "choose_design",
    "convert_file",
    "cramer_rao",
    "decode",
    "decode_file",
    "design_for_waveform",
    "design_from_file",
    "emulate",
    "encode",
    "encode_scenario",
    "example_names",
    "example_text",
    "export_board",
    "export_netlist",
    "filter_output",
    "format_events",
    "format_spikes",
    "generator_stimulus",
    "listen",
    "load_scenario",
    "noise_at",
    "plot",
    "read_calibration",
    "read_edges",
    "read_events",
    "read_spikes",
    "read_waveform",
    "rebuild",
    "reproduce_paper",
    "run_scenario",
    "scenario_text",
    "score",
    "sweep_scenario",
    "write_calibration",
]
