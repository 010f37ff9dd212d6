import os
import shutil
import subprocess
import sys
from pathlib import Path

import temloop

INNER = """
from temloop.model.compiled import inner

@inner
def factor():
    return {}
"""
USER = """
from temloop.decision import VALUE
from temloop.inner import factor
from temloop.model.compiled import compiled

@compiled
def value():
    return VALUE * factor()
"""


def test_only_an_edit_to_what_compiled_code_uses_compiles_it_again(tmp_path):
    package = tmp_path / "temloop"
    (package / "model").mkdir(parents=True)
    for name in ("compiled.py", "interrupts.py"):
        shutil.copy(Path(temloop.__file__).parent / "model" / name, package / "model")
    (package / "__init__.py").touch()
    (package / "user.py").write_text(USER)
    for decision, factor, expected, compiles in (
        ("VALUE = 1", 1, 1, True),
        ("VALUE = 1\nOTHER = 5", 1, 1, False),
        ("VALUE = 22", 1, 22, True),
        ("VALUE = 22", 10, 220, True),
    ):
        (package / "decision.py").write_text(decision)
        (package / "inner.py").write_text(INNER.format(factor))
        command = [sys.executable, "-c", "from temloop.user import value; print(value())"]
        done = subprocess.run(
            command, env=os.environ | {"PYTHONPATH": str(tmp_path)}, capture_output=True, check=True
        )
        assert (int(done.stdout), b"compiling" in done.stderr) == (expected, compiles)
