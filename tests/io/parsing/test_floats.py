import math
import random
import re

import numpy as np
import pytest

from jaxgen.io.parsing.floats import plain_numbers
from jaxgen.io.parsing.grid import pack


@pytest.mark.parametrize("form", ["{!r}", "{:.17g}", "{:.18e}", "{:.15g}", "{:.6f}", "{:+.3E}", "{:.0f}", "{:.21f}"])
def test_numbers_equal_pythons_to_the_last_bit(form):
    rng = np.random.default_rng(1)
    values = rng.normal(size=40_000) * 10.0 ** rng.integers(-9, 9, 40_000)
    texts = [form.format(value) for value in values.tolist()]
    expected = np.array([float(text) for text in texts])
    np.testing.assert_array_equal(plain_numbers(pack(texts), "."), expected)
    np.testing.assert_array_equal(plain_numbers(pack([text.replace(".", ",") for text in texts]), ","), expected)


def test_ties_and_extremes():
    texts = ["9007199254740993", "9007199254740995", "18446744073709551617", "1e308", "5e-324", "1e-400", "0", "1e22"]
    assert plain_numbers(pack(texts), ".").tolist() == [float(text) for text in texts]
    assert np.isnan(plain_numbers(pack(["1e999", "inf", "nan", "", "1_0", "0x1f"]), ".")).all()


def test_random_text_is_a_number_exactly_when_the_grammar_says_so():
    rng = random.Random(2)
    texts = ["".join(rng.choices("0123456789" * 2 + "..eE+--,x", k=rng.randint(0, 7))) for _ in range(100_000)]
    grammar = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
    expected = [float(text) if grammar.fullmatch(text) and math.isfinite(float(text)) else math.nan for text in texts]
    np.testing.assert_array_equal(plain_numbers(pack(texts), "."), expected)
