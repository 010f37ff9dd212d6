import pytest

from temloop.scenario.document import with_quantities_quoted
from temloop.scenario.values import parse_quantity


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("10k", 1e4),
        ("4.7n", 4.7e-9),
        ("4.7 nF", 4.7e-9),
        ("4k7", 4700.0),
        ("2R2", 2.2),
        ("1M", 1e6),
        ("1meg", 1e6),
        ("1m", 1e-3),
        ("16MHz", 16e6),
        ("20µs", 20e-6),
        ("22 kΩ", 22e3),
        ("1F", 1.0),
        ("1f", 1e-15),
        ("2%", 0.02),
        ("-1.5e-3k", -1.5),
        (3, 3.0),
    ],
)
def test_quantities(text, number):
    assert parse_quantity(text) == number


@pytest.mark.parametrize("value", ["", "k", "10x", "1,5", "nan", "1e999", True, float("inf"), 10**400, [1]])
def test_what_is_no_finite_number_is_refused(value):
    with pytest.raises(ValueError, match="finite number"):
        parse_quantity(value)


def test_bare_quantities_are_quoted_but_not_in_text_or_comments():
    text = 'a = 10k # or 22k\nb = [4.7n, 1e-3, 2 ms]\nc = "R = 10k"\nd = { e = 2%, f = 1_000 }\n'
    wanted = 'a = "10k" # or 22k\nb = ["4.7n", 1e-3, "2 ms"]\nc = "R = 10k"\nd = { e = "2%", f = 1_000 }\n'
    assert with_quantities_quoted(text) == wanted
