"""No name, argument, flag, config key, column or event of a release is gone. Each list was written by its release."""

import re
from pathlib import Path

import pytest
from public_surface import promises

HERE = Path(__file__).parent


@pytest.mark.parametrize("listed", sorted(HERE.glob("*.txt")), ids=lambda path: path.stem)
def test_every_promise_stands(listed):
    then, now = set(listed.read_text().splitlines()), set(promises(HERE.parents[1] / "docs"))
    required = {line for line in then | now if line.endswith(" required")}
    assert len(then) > 1000 and sorted(then - now - required) == []
    # Nothing that a program could leave out has become required.
    owners = {line: re.sub(r"(\(\w+\)|[.:]\w+) required$", "", line) for line in (now - then) & required}
    assert [line for line, owner in owners.items() if owner in then] == []
