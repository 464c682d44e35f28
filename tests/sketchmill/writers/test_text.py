"""Numbers keep the digits that matter, and tables fit the screen that they are shown on."""

import random
from decimal import Decimal
from fractions import Fraction

import pytest
from rich.cells import cell_len

from sketchmill.writers.screen import Screen
from sketchmill.writers.tables import Amount, DisplayTable
from sketchmill.writers.text import format_margin, format_number, format_share, format_value

SHARES = {
    0: "0%",
    1e-20: "<0.0000000001%",
    1e-9: "0.0000001%",
    0.00014: "0.014%",
    0.00123: "0.12%",
    0.01004: "1.004%",
    0.0567: "5.7%",
    0.5: "50.0%",
    0.9497: "94.97%",
    0.9986: "99.86%",
    0.99896: "99.896%",
    0.999: "99.90%",
    0.9989999999999999: "99.90%",
    0.9999: "99.99%",
    0.9999996: "99.99996%",
    1 - 2**-53: ">99.9999999999%",
    1: "100%",
    25.0: "2,500.0%",
}


@pytest.mark.parametrize(("share", "text"), SHARES.items())
def test_a_share_keeps_the_digits_that_matter(share, text):
    assert format_share(share) == text


def test_a_share_is_on_the_true_side_of_every_usual_objective():
    margins = [Fraction(digit, 10**power) for digit in range(1, 10) for power in range(2, 7)]
    objectives = [0, 1, *margins, *(1 - each for each in margins)]
    generator = random.Random(0)
    for _ in range(1000):
        whole = generator.randrange(1, 10 ** generator.randint(1, 9))
        near = round(generator.choice(objectives) * whole) + generator.randint(-2, 2)
        share = Fraction(min(max(near, 0), whole), whole)
        shown = Fraction(Decimal(format_share(float(share))[:-1])) / 100
        for each in objectives:
            if not 0 < abs(share - each) < 1e-12:
                assert (shown < each, shown > each) == (share < each, share > each)


def test_a_number_is_on_the_true_side_of_a_threshold():
    assert format_share(0.42499, against=0.425) == "42.499%"
    assert format_share(0.4249, against=0.5) == "42.5%"
    assert format_number(0.50000004, against=0.5) == "0.50000004"
    assert format_number(0.78123456, against=0.5) == "0.781235"
    assert format_value(0.9999999) == "0.9999999"


def test_a_margin_of_error_is_rounded_up():
    assert list(map(format_margin, [1e-12, 0.01, 0.01001, 12.5])) == [
        "0.1%",
        "1%",
        "1.1%",
        "1,250%",
    ]


TABLE = DisplayTable(
    "",
    ["path", "count", "p95", "note"],
    [
        ["/商品/一覧/商品/一覧", 1234567, Amount("459 ms"), "[bold]x[/] and some more words"],
        ["/cafe\u0301 😀", 3, None, "\x1b[2J"],
    ],
)


def test_columns_line_up_whatever_their_characters():
    assert Screen().table_lines(TABLE) == [
        "path                       count      p95   note",
        "─" * 74,
        "/商品/一覧/商品/一覧   1,234,567   459 ms   [bold]x[/] and some more words",
        "/cafe\u0301 😀                       3        -   \\x1b[2J",
    ]


@pytest.mark.parametrize("width", [40, 41, 55, 73, 74])
@pytest.mark.parametrize("encoding", ["utf-8", "cp437", "ascii"])
def test_a_folded_table_fits_and_loses_nothing(width, encoding):
    whole = "".join(Screen(encoding=encoding).table_lines(TABLE)[2:])
    _, rule, *rows = lines = Screen(width, encoding).table_lines(TABLE)
    text = "\n".join(lines).encode(encoding).decode(encoding)
    assert max(map(cell_len, text.splitlines())) == len(rule) <= width
    assert sorted("".join("".join(rows).split())) == sorted("".join(whole.split()))
    assert "1,234,567   459 ms" in text


def test_a_table_that_may_not_fold_cuts_its_texts():
    lines = Screen(46).table_lines(TABLE, folds=False)
    assert lines[2] == "/商品/一覧…   1,234,567   459 ms   [bold]x[/]…"
