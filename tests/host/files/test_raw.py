import struct
import subprocess

import numpy as np
import pytest

from temloop.files.waveforms import read_waveform
from temloop.model.errors import InputError

POINTS = [(0.0, 1.0, 2.0), (1e-3, 0.5, 4.0), (3e-3, 0.25, 8.0)]


def header(points, flags="real forward", plot="Transient Analysis", axis="time"):
    return (
        f"Title: * test\nPlotname: {plot}\nFlags: {flags}\nNo. Variables: 3\nNo. Points:  {points}\n"
        f"Variables:\n\t0\t{axis}\t{axis}\n\t1\tV(a)\tvoltage\n\t2\tV(b)\tvoltage\nBinary:\n"
    ).encode("utf-16-le")


def packed(points, layout="<dff"):
    return b"".join(struct.pack(layout, *point) for point in points)


@pytest.mark.parametrize(
    ("content", "run"),
    [
        (header(3) + packed([POINTS[0], (-1e-3, 0.5, 4.0), POINTS[2]]), None),
        (header(3, "real double") + packed(POINTS, "<ddd"), None),
        (header(3, "real fastaccess") + struct.pack("<3d6f", *np.transpose(POINTS).flat), None),
        (header(5, "real forward stepped") + packed([(0, 0, 0), (1, 0, 0), *POINTS]), 2),
    ],
    ids=["flagged time", "double", "fast access", "stepped"],
)
def test_ltspice_layouts(save, content, run):
    waveform = read_waveform(save(content), column="V(b)", run=run)
    assert (waveform.time.tolist(), waveform.value.tolist()) == ([0, 1e-3, 3e-3], [2, 4, 8])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (header(6, "real stepped") + packed(POINTS * 2), "2 runs; choose one from 1 to 2 with --run"),
        (header(3) + packed(POINTS)[:-1], "cut short: it has 2 of 3 points"),
        (header(10**11) + packed(POINTS), "cut short"),
        (header(3)[:-20], "cut short"),
        (header(0) + packed(POINTS), "more than the 0 points"),
        (header(0), "holds no points"),
        (header(3) + packed([*POINTS[:2], (3e-3, np.nan, 0)]), "point 2: .* not a finite number"),
        (header(3, plot="DC transfer", axis="v1") + packed(POINTS), "'DC transfer', but no transient"),
        (header(1, "complex", "AC Analysis", "frequency") + bytes(48), "'AC Analysis', but no transient"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_raw_file_that_cannot_be_read_says_why(save, content, message):
    with pytest.raises(InputError, match=message):
        read_waveform(save(content), column="V(a)")


@pytest.mark.parametrize("kind", ["binary", "ascii"])
def test_real_ngspice_output_with_three_analyses_gives_the_rc_step_response(tmp_path, kind):
    (tmp_path / "rc.cir").write_text(
        "rc\nV1 in 0 DC 0 AC 1 PWL(0 0 1n 1)\nR1 in out 1k\nC1 out 0 10n\n"
        f".options filetype={kind}\n.op\n.ac dec 2 1k 10k\n.tran 0.1u 50u\n.end\n"
    )
    subprocess.run(["ngspice", "-b", "-r", "rc.raw", "rc.cir"], cwd=tmp_path, check=True, capture_output=True)
    assert (b"Values:" in (tmp_path / "rc.raw").read_bytes()) == (kind == "ascii")
    waveform = read_waveform(tmp_path / "rc.raw", column="V(out)")
    assert waveform.time[-1] == pytest.approx(50e-6)
    np.testing.assert_allclose(waveform.value, 1 - np.exp(-waveform.time / 10e-6), atol=1e-3)
