import signal

import pytest
from numba.core.compiler_lock import global_compiler_lock

import temloop.model.compiled  # noqa: F401


@pytest.mark.parametrize(("presses", "reached"), [(1, ["inner", "outer"]), (2, [])])
def test_only_a_first_ctrl_c_waits_for_the_compiler(presses, reached):
    passed, before = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), global_compiler_lock:
            with global_compiler_lock:
                for _ in range(presses):
                    signal.raise_signal(signal.SIGINT)
                passed.append("inner")
            passed.append("outer")
        assert passed == reached and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
