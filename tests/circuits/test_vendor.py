"""Model files are data."""

from pathlib import Path

import pytest

from tem_circuits.errors import DesignError
from tem_circuits.vendor import load_model

AMPLIFIER = ".subckt amp a b\nE1 b 0 a 0 2\n.ends\n"


def load(folder, files, subcircuit=None):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    return load_model(
        folder / "top.lib", subcircuit, ("in", "out"), (-5, 5), read=Path.read_text, pins_stated=False
    )


@pytest.mark.parametrize(
    "include",
    [
        '.include "my parts/inner file.lib"',
        ".INC 'my parts/inner file.lib' ; a note",
        ".include my parts\\inner file.lib",
        '.lib "my parts/inner file.lib"',
        ".include\n+ my parts/inner file.lib",
        '.lib "my parts/corners.lib" Typical',
        ".lib my parts/corners.lib typical",
    ],
)
def test_includes_are_put_in_place_and_checked(tmp_path, include):
    corners = ".lib slow\n.subckt other a\n.ends\n.endl\n.lib typical\n.include 'inner file.lib'\n.endl\n"
    files = {"top.lib": include, "my parts/corners.lib": corners}
    assert load(tmp_path, files | {"my parts/inner file.lib": AMPLIFIER}).text == AMPLIFIER
    with pytest.raises(DesignError, match=r"inner file\.lib, line 4: a \.control block"):
        load(tmp_path, files | {"my parts/inner file.lib": AMPLIFIER + ".control\necho hello\n.endc\n"})


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (" \t.CONTROL", "control block"),
        (".controls", "control block"),
        ("*# echo hello", "as a command"),
        (".osdi device.osdi", "isn't allowed"),
        ('.model source\n+ filesource(file="data.txt")', "can open other files"),
        (".include top.lib", "includes itself"),
        (".include absent.lib", "absent.lib doesn't exist"),
        (".include", "doesn't exist"),
        (".subckt open a b", "no .ends"),
        (".ends", "no .subckt"),
    ],
)
def test_a_bad_card_is_refused_with_its_line(tmp_path, line, message):
    with pytest.raises(DesignError, match=rf"top\.lib, line 4: .*{message}"):
        load(tmp_path, {"top.lib": AMPLIFIER + line})


def test_a_test_bench_round_the_subcircuit_is_dropped_and_comments_stay_comments(tmp_path):
    text = f"Title\n* (c) someone\n*####\n$# note\n{AMPLIFIER}V1 in 0 1\n.options reltol=1\n.tran 1 2\n.end\n"
    assert load(tmp_path, {"top.lib": text}).text == f"*  (c) someone\n* ####\n* $# note\n{AMPLIFIER}"


def test_pins_are_counted_across_continuations_and_not_in_parameters(tmp_path):
    text = ".SUBCKT Amp a\n* the output\n+ b PARAMS: gain = 2\n.subckt inner x\n.ends\n.ENDS Amp\n"
    assert load(tmp_path, {"top.lib": text}, "AMP").subcircuit == "Amp"
    with pytest.raises(DesignError, match=r"amp has 3 pins \(a b c\), but `pins` lists 2"):
        load(tmp_path, {"top.lib": ".subckt amp a b c gain=2\n.ends"})


def test_the_choice_of_subcircuit_is_explained(tmp_path):
    files = {"top.lib": AMPLIFIER + AMPLIFIER.replace("amp", "buffer")}
    with pytest.raises(DesignError, match=r"several subcircuits.*amp, buffer"):
        load(tmp_path, files)
    with pytest.raises(DesignError, match=r"no subcircuit 'bufer'.*: buffer"):
        load(tmp_path, files, "bufer")
    with pytest.raises(DesignError, match="encrypted"):
        load(tmp_path, {"top.lib": "$CDNENCSTART\n0123abcd\n$CDNENCFINISH\n"})


def test_includes_that_multiply_are_refused(tmp_path):
    files = {f"{level}.lib": f".include {level + 1}.lib\n" * 10 for level in range(9)}
    with pytest.raises(DesignError, match="at most 200 files"):
        load(tmp_path, files | {"top.lib": ".include 0.lib", "9.lib": ""})


@pytest.mark.parametrize("comment", ["; note", " $ note", "// note", " ;c d"])
def test_a_comment_after_the_pins_is_no_pin(tmp_path, comment):
    text = f".subckt amp a{comment}\n+ b{comment}\nE1 b 0 a 0 2{comment}\n.ends\n"
    assert load(tmp_path, {"top.lib": text}).text.split() == AMPLIFIER.split()


def test_the_subcircuit_its_dialect_and_its_pins_are_found_where_the_file_settles_them(tmp_path):
    outer = ".subckt outer vout vin\nX1 vin vout amp\n.ends\n"
    plain = load(tmp_path, {"top.lib": AMPLIFIER + outer})
    assert (plain.subcircuit, plain.pins, plain.pspice) == ("outer", ("out", "in"), False)
    limited = AMPLIFIER.replace("a 0 2", "VALUE = {LIMIT(V(a), -1, 1)}")
    assert load(tmp_path, {"top.lib": limited}).pspice
