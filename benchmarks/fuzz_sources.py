"""Damages a claims file and a triangle at random. Every result must be a clear error or account for every line.

python benchmarks/fuzz_sources.py [--cases 3000] [--first 0]
"""

import argparse
import random
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))

from damage import accounts_for_every_line, damaged
from reading import read
from saved_forms import FORMS, SOURCE, save

from prefect_reliability.schemas.config import parse_config
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.sources.starter.compose import compose

TRIANGLE = "Month,Shipped,Feb-24,Mar-24,Apr-24\n2024-01,1100,3,4,5\n2024-02,900,,2,6\n2024-03,800,,,1\n"
GAPS = "unit_id,gap\n" + "".join(f"u{n // 4},{n * 7 % 23 + 0.5}\n" for n in range(12))


def trial(seed, files):
    rng = random.Random(seed)
    content, settings = rng.choice(
        [(rng.choice(files), SOURCE)] * 8
        + [(TRIANGLE, {"layout": "triangle"}), (GAPS, {"meters": {"hours": "gap"}, "gaps": ["hours"]})]
    )
    content = damaged(content, rng)
    try:
        if seed % 10 == 0:
            with tempfile.TemporaryDirectory() as name:
                folder = Path(name)
                parse_config(
                    compose([save(folder / "claims.csv", content)], folder).toml(), folder / "a.toml"
                )
        delivery = read(content, gated=seed % 10 == 1, **settings)
    except InputError:
        return "refused with a message"
    return "read" if "layout" in settings or accounts_for_every_line(content, delivery) else "LOST A ROW"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=3000)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    files, outcomes = [make() for make in FORMS.values()], Counter()
    for seed in range(options.first, options.first + options.cases):
        try:
            outcome = trial(seed, files)
        except KeyboardInterrupt:
            raise
        except BaseException:  # A panic in Rust is no Exception.
            outcome = "TRACEBACK"
            traceback.print_exc(-4)
        if outcome.isupper():
            print(f"seed {seed}: {outcome}")
        outcomes[outcome] += 1
    print(dict(outcomes))
    return any(outcome.isupper() for outcome in outcomes)


if __name__ == "__main__":
    sys.exit(main())
