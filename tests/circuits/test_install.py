"""`.ci/install` on a mock of Debian's package tools. The script sees no other program than those listed."""

import shutil
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / ".ci" / "install"
STABLE, BACKPORT, LATER = "39.3+ds-1", "46+ds-1~bpo12+1", "47+ds-1~bpo12+1"
REAL = ("awk", "cat", "dirname", "dpkg", "env", "grep", "head", "ln", "rm", "sed", "sh", "sort")
# In $STATE, a file named after a package holds its version, and each `*.lock` is met once.
MOCKS = {
    "apt-get": """
        case $1 in indextargets) . /etc/os-release; echo "$VERSION_CODENAME-backports"; exit ;; esac
        shift
        for lock in "$STATE/$1"-*.lock "$STATE/always"; do
            [ -e "$lock" ] || continue
            echo "E: Could not get lock $lock. It is held by process 7 (apt-get)" >&2
            rm -f "${lock%.lock}.lock"
            exit 100
        done
        echo "$*" >>"$STATE/calls"
        for word; do
            case $word in
            *=*) echo "${word#*=}" >"$STATE/${word%=*}" ;;
            *ngspice*) echo "$STABLE" >"$STATE/$word" ;;
            kicad) echo "$BACKPORT" >"$STATE/libngspice0" ;;
            sigrok-cli) echo "E: Unable to locate package $word" >&2; exit 100 ;;
            esac
        done
        [ ! -e "$STATE/ngspice" ] || ln -sf sleep "$STATE/bin/ngspice"
    """,
    "apt-cache": """
        [ "$1" = madison ] || { echo "  Candidate: 6.0.11"; exit; }
        for version in $OFFERED; do echo " ngspice | $version | mirror suite/main amd64 Packages"; done
    """,
    "dpkg-query": '[ -e "$STATE/$4" ] && echo "installed $(cat "$STATE/$4")"',
    "ldconfig": '[ -e "$STATE/libngspice0" ] && echo libngspice.so.0',
    "id": 'echo "${USER_ID:-0}"',
    "sleep": "",
    "chromedriver": "",
}

pytestmark = pytest.mark.skipif(not shutil.which("dpkg"), reason="dpkg compares the versions")


class Machine:
    def __init__(self, folder, **versions):
        self.folder = folder
        (folder / "bin").mkdir()
        (folder / "calls").touch()
        for name in REAL:
            (folder / "bin" / name).symlink_to(shutil.which(name))
        for name, text in (MOCKS | ({"ngspice": ""} if "ngspice" in versions else {})).items():
            (folder / "bin" / name).write_text(f"#!/bin/sh\n{text}\n")
            (folder / "bin" / name).chmod(0o755)
        for name, version in versions.items():
            (folder / name).write_text(version)

    def install(self, kind, offered=(BACKPORT, STABLE), **variables):
        variables |= {"STABLE": STABLE, "BACKPORT": BACKPORT, "OFFERED": " ".join(offered)}
        variables |= {"PATH": str(self.folder / "bin"), "STATE": str(self.folder)}
        return subprocess.run(
            ["sh", SCRIPT, kind], env=variables, stdin=subprocess.DEVNULL, capture_output=True, text=True
        )

    @property
    def versions(self):
        return {(self.folder / name).read_text().strip() for name in ("ngspice", "libngspice0")}

    @property
    def calls(self):
        return [line.split()[0] for line in (self.folder / "calls").read_text().splitlines()]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, STABLE),
        ({"ngspice": STABLE}, STABLE),
        ({"libngspice0": STABLE}, STABLE),
        ({"libngspice0": BACKPORT}, BACKPORT),
        ({"libngspice0": BACKPORT, "ngspice": STABLE}, BACKPORT),
        ({"libngspice0": STABLE, "ngspice": BACKPORT}, BACKPORT),
    ],
)
def test_ngspice_ends_up_matched_with_one_update_and_one_install(tmp_path, before, after):
    machine = Machine(tmp_path, **before)
    assert machine.install("ngspice").returncode == 0
    assert (machine.versions, machine.calls) == ({after}, ["update", "install"])


@pytest.mark.parametrize(
    ("library", "variables"),
    [(STABLE, {}), (f"{STABLE}+deb12u1", {}), (BACKPORT, {"NGSPICE_LIBRARY_PATH": "own.so"})],
)
def test_a_matched_pair_or_the_users_own_is_left_alone(tmp_path, library, variables):
    machine = Machine(tmp_path, ngspice=STABLE, libngspice0=library)
    done = machine.install("ngspice", **variables)
    assert (done.returncode, done.stderr, machine.calls) == (0, "", [])


def test_kicad_takes_ngspice_along(tmp_path):
    machine = Machine(tmp_path, ngspice=STABLE, libngspice0=STABLE)
    assert machine.install("kicad").returncode == 0
    assert (machine.versions, machine.calls) == ({BACKPORT}, ["update", "install", "install"])


def test_both_move_on_if_the_archive_has(tmp_path):
    machine = Machine(tmp_path, ngspice=STABLE, libngspice0=BACKPORT)
    assert machine.install("ngspice", offered=(LATER, STABLE)).returncode == 0
    assert machine.versions == {LATER}


@pytest.mark.parametrize(
    ("obstacle", "command"),
    [
        ({"offered": (STABLE,)}, f"--allow-downgrades ngspice={STABLE} libngspice0={STABLE}"),
        ({"USER_ID": "1000"}, f"ngspice={BACKPORT} libngspice0={BACKPORT}"),
    ],
    ids=["downgrade", "not-root"],
)
def test_what_it_may_not_do_is_left_to_the_user(tmp_path, obstacle, command):
    machine = Machine(tmp_path, ngspice=STABLE, libngspice0=BACKPORT)
    done = machine.install("ngspice", **obstacle)
    assert done.returncode == 1 and done.stderr.endswith(f"sudo apt-get install {command}\n")
    assert "install" not in machine.calls


def test_it_waits_for_each_of_apts_locks(tmp_path):
    machine = Machine(tmp_path)
    for name in ("update-lists", "install-dpkg", "install-archives"):
        (tmp_path / f"{name}.lock").touch()
    done = machine.install("ngspice")
    assert (done.returncode, machine.calls) == (0, ["update", "install"])
    assert done.stderr.count("Waiting for apt's lock") == 2


def test_it_gives_up_on_a_lock_that_stays(tmp_path):
    machine = Machine(tmp_path)
    (tmp_path / "always").touch()
    done = machine.install("ngspice")
    assert done.returncode == 1 and "E: Could not get lock" in done.stderr


def test_another_failure_is_quoted_and_not_tried_again(tmp_path):
    machine = Machine(tmp_path)
    done = machine.install("test-tools")
    assert (done.returncode, machine.calls) == (1, ["update", "install"])
    assert "E: Unable to locate package sigrok-cli" in done.stderr
