import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs


def after(count, by):
    return bs.Summary().update([bs.insert("a", count), bs.contract("a", by)]).total().value


@pytest.mark.parametrize(
    ("count", "by", "result"),
    [
        (7, bs.scale(0.5), 3),
        (100, bs.scale(0.29), 29),
        (3, bs.scale(1 / 3), 1),
        (2**63 - 1, bs.scale(0.75), 3 * (2**63 - 1) // 4),
        (7, bs.scale(0), 0),
        (7, bs.cap(5), 5),
        (2, bs.subtract(3), 0),
        (64, bs.power(1 / 3), 4),
        (63, bs.power(1 / 3), 3),
        (2**63 - 1, bs.power(1), 2**63 - 1),
        (9, bs.contraction("log", math.log1p), 2),
    ],
)
def test_results_round_down(count, by, result):
    assert by(count) == after(count, by) == result


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 3_037_000_499), st.integers(-1, 1))
def test_square_roots_are_exact(root, offset):
    assert after(root * root + offset, bs.power(0.5)) == math.isqrt(root * root + offset)


@pytest.mark.parametrize(
    ("make", "argument"),
    [(bs.scale, 2), (bs.scale, -0.5), (bs.scale, math.nan), (bs.scale, 1e-30), (bs.power, 0), (bs.power, 2),
     (bs.cap, -1), (bs.cap, 1.5), (bs.subtract, -1)],
)  # fmt: skip
def test_arguments_that_do_not_contract_are_refused(make, argument):
    with pytest.raises(ValueError, match=make.__name__):
        make(argument)


@pytest.mark.parametrize(
    ("fn", "words"),
    [
        (lambda count: 2 * count, "turns 1 into 2"),
        (lambda count: count + 1, "turns 0 into 1"),
        (lambda count: count - 3, "turns 0 into -3"),
        (lambda count: count if count > 10 else 0, "further apart"),
        (lambda count: None, "into None"),
        (math.log, "failed on the count 0"),
    ],
)
def test_a_contraction_that_is_not_one_is_refused(fn, words):
    with pytest.raises(ValueError, match=f"'mine'.*{words}"):
        bs.contraction("mine", fn)


def test_a_bare_function_is_not_a_contraction():
    with pytest.raises(TypeError, match=r"contraction\(name, fn\)"):
        bs.contract("a", math.isqrt)


def test_two_contractions_with_one_name_stay_apart():
    half, third = bs.contraction("decay", lambda n: n // 2), bs.contraction("decay", lambda n: n // 3)
    assert (after(12, half), after(12, third)) == (6, 4)
