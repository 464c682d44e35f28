"""The table of recent addresses never changes a country."""

import random

import iptocc

from tests.sketchmill.input.derived.test_values_of_fields import derived


def test_remembered_countries_are_those_of_iptocc():
    draw = random.Random(2)
    # So many addresses share some slots.
    addresses = [".".join(map(str, draw.randbytes(4))) for _ in range(20_000)]
    addresses += ["8.8.8.8", "08.8.8.8", "8.8.8.08", "8.8.8", "8.8.8.8.8", "8.8.2056", "8..8.8"]
    addresses += ["0.0.0.0", "255.255.255.255", "264.8.8.8", "7.264.8.8", "8.8.8.", "é", "a\nb"]
    expected = iptocc.country_code(addresses)
    assert len(set(expected)) > 50
    for _ in range(2):
        assert derived("country", {"client": addresses}) == expected
