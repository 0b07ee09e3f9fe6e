"""The check that `make lint` runs beside ruff."""

import pytest

from scripts.check_style import findings, main


@pytest.mark.parametrize(
    ("code", "advice"),
    [
        ("a, b = f(), g()", "one value to a line"),
        ("a = b = f()", "one target to a line"),
        ("rows += [row] * bool(row)", "multiply by a condition"),
        ("size = size * (size < limit)", "multiply by a condition"),
        ("text = 'and more' * is_long", "multiply by a condition"),
        ("for row in rows if odd else (): f(row)", "conditional expression"),
        ("[f(row) for row in (rows if odd else ())]", "conditional expression"),
        ("for row in rows[:1]: f(row)", "first element"),
        ("for row in bad: raise ValueError(row)", "never runs twice"),
        ("a if x else b if y else c", "do not nest"),
        ("f(rejects := {})", "a line of its own"),
        ("rows = list[str]()", "annotate a variable"),
        ("for one in rows: f(one)", "call 'one'"),
        ("def f(some): pass", "call 'some'"),
        ("if some := f(): pass", "call 'some'"),
    ],
)
def test_a_trick_is_refused(code, advice):
    assert any(advice in finding.advice for finding in findings(code))


@pytest.mark.parametrize(
    "code",
    [
        "start, end = span",
        "a, b = b, a",
        "widths = [0] * len(head)",
        "line = '-' * width",
        "if match := f(): pass",
        "@compiled\ndef f(a, b):\n    return a * (a < b)",
    ],
)
def test_plain_code_passes(code):
    assert findings(code) == []


def test_the_exit_code_and_the_place(tmp_path, capsys):
    (tmp_path / "plain.py").write_text("a = 1\n")
    assert main([str(tmp_path)]) == 0
    (tmp_path / "packed.py").write_text("\na, b = 1, 2\n")
    assert main([str(tmp_path)]) == 1
    assert capsys.readouterr().out == f"{tmp_path / 'packed.py'}:2: assign one value to a line\n"
