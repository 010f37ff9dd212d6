import subprocess
import sys

import pytest

from temloop.bench.mcu import transmit
from temloop.cli import main
from temloop.model.records import Spikes
from temloop.scenario.mcu import McuSettings

SCOPE = "Time;Channel A;Channel B\n(ms);(mV);(V)\n\n0,0;10,5;0\n0,5;-250;1\n"
LOGIC = "Time [s],Channel 0,Channel 1\n0,0,0\n0.001,1,0\n0.002,0,1\n0.003,0,0\n"
SPIKES = "time,channel,polarity\n0.001,0,1\n0.002,0,-1\n"


@pytest.fixture
def convert(tmp_path, capsys):
    def run(content, options=""):
        path = tmp_path / "file"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with pytest.raises(SystemExit) as ended:
            main(["convert", str(path), *options.split()])
        return ended.value.code, *capsys.readouterr()

    return run


def test_a_waveform_goes_to_stdout_and_how_it_was_read_to_stderr(convert):
    code, out, err = convert(SCOPE, "--column channela")
    assert (code, out) == (0, "time,value\n0.0,0.0105\n0.0005,-0.25\n")
    assert "'Channel A', 2 samples" in err and "in ms" in err and "from mV into V" in err
    assert convert(out)[:2] == (0, out)


def test_edges_become_a_spike_table(convert):
    assert convert(LOGIC, "--up 0 --down 1")[:2] == (0, SPIKES)
    assert "--up" in convert(LOGIC, "--column 0")[2]


@pytest.mark.parametrize("source", ["table", "recording", "edges"])
def test_spikes_from_any_source_go_through_vcd_and_back(convert, source):
    recording = transmit(Spikes([0.001, 0.002], [0, 0], [1, -1]), McuSettings(), duration=0.003, seed=0).data
    content, options = {
        "table": (SPIKES, ""),
        "recording": (recording, ""),
        "edges": (LOGIC, "--up 0 --down 1"),
    }[source]
    assert convert(content, options)[:2] == (0, SPIKES)
    code, dump, _ = convert(content, f"{options} --vcd")
    assert code == 0
    assert convert(dump, "--up up0 --down down0")[:2] == (0, SPIKES)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (SCOPE, "", "choose one with --column"),
        ("1\n2\n", "", "with --rate"),
        (LOGIC, "--vcd", "with --up"),
        (LOGIC, "--up 0 --column 1", "not both"),
        (SPIKES, "--rate 1000", "already holds spikes"),
        (SPIKES, "--timescale 1e-9", "only with --vcd"),
        (SPIKES + "# restart\n", "--vcd", "was reset"),
        (SPIKES + "nan,0,1\n", "", "line 4"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(convert, content, options, message):
    code, out, err = convert(content, options)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize("name", ["-", "/dev/stdin"])
def test_a_pipe_is_read_once(name):
    command = [sys.executable, "-c", "from temloop.cli import main; main()", "convert", name]
    result = subprocess.run(command, input=SPIKES.encode("utf-16"), capture_output=True, check=True)
    assert result.stdout.decode() == SPIKES
