"""With a seed, every strategy but auto gives the keys that it gave when it was first released."""

import json
from pathlib import Path

import pytest

from tests.seeded_cases import cases, digest

STORED = json.loads((Path(__file__).parent / "data" / "seeded-keys.json").read_text())


@pytest.mark.parametrize("name", STORED | dict(cases()))  # A case that either side lacks fails.
def test_seeded_keys_are_those_of_the_release(name):
    assert digest(dict(cases())[name]()) == STORED[name]
