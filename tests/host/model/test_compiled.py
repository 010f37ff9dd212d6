import os
import shutil
import subprocess
import sys
from pathlib import Path

import temloop

USER = """
from temloop.constant import VALUE
from temloop.model.compiled import compiled

@compiled
def value():
    return VALUE
"""


def test_a_changed_constant_in_a_plain_module_is_compiled_in(tmp_path):
    package = tmp_path / "temloop"
    (package / "model").mkdir(parents=True)
    shutil.copy(Path(temloop.__file__).parent / "model" / "compiled.py", package / "model")
    (package / "__init__.py").touch()
    (package / "user.py").write_text(USER)
    for number in (1, 22):
        (package / "constant.py").write_text(f"VALUE = {number}")
        command = [sys.executable, "-c", "from temloop.user import value; print(value())"]
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        assert int(subprocess.run(command, env=environment, capture_output=True, check=True).stdout) == number
