import numpy as np
import pandas as pd

from jaxgen.results.report import Block, as_text
from tests.results.example import example


def test_a_wide_table_goes_on_below_with_every_number_whole():
    names = [f"trait_{number}" for number in range(19)]
    matrix = np.random.default_rng(0).normal(size=(19, 19)) * 10.0 ** np.arange(-9, 10)
    lines = as_text([Block("G", pd.DataFrame(matrix, names, names))], width=80).split("\n")
    assert max(map(len, lines)) <= 80
    read = [[float(x) for line in lines if line.startswith(f"{name} ") for x in line.split()[1:]] for name in names]
    np.testing.assert_allclose(read / np.abs(matrix).max(0), matrix / np.abs(matrix).max(0), atol=1e-3)


def test_numbers_are_rounded_for_reading_but_never_to_zero():
    table = pd.DataFrame({"rank": [1, 2, 3], "loglik": [-12345.678, -12340.001, np.nan], "p": [0.5, 0.25, 3e-12]})
    rows = [line.split() for line in as_text([Block("", table.assign(converged=[True, True, False]))]).split("\n")]
    assert rows[2:] == [
        ["1", "-12345.68", "0.5000", "yes"],
        ["2", "-12340.00", "0.2500", "yes"],
        ["3", "-", "3.0e-12", "no"],
    ]


def test_a_long_table_counts_the_rows_left_out():
    assert as_text([Block("Ids", pd.DataFrame({"x": range(1060)}))]).endswith("59\n... and 1,000 more rows")


def test_labels_stay_text_in_a_terminal_and_in_html():
    result = example(warnings=("<script>\x07",))
    assert "<b>[red]\\x1b[2J$x$" in repr(result) and "Warning: <script>\\x07" in repr(result)
    page = result._repr_html_()
    assert "&lt;b&gt;[red]" in page and "&lt;script&gt;" in page and ">007<" in page
    assert not any(sign in page for sign in ("<b>", "<script", "\x1b", "$x$"))
