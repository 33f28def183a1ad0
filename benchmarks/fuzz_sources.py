"""Damages each kind of input at random. Every result must be a clear error or account for every line.

python benchmarks/fuzz_sources.py [--cases 3000] [--first 0]
"""

import argparse
import bz2
import lzma
import random
import resource
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))

from containers import unzipped, workbook, zipped
from damage import accounts_for_every_line, damaged
from reading import read
from saved_forms import FORMS, SOURCE, save

from prefect_reliability.schemas.config import parse_config
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.sources.starter.compose import compose

TRIANGLE = "Month,Shipped,Feb-24,Mar-24,Apr-24\n2024-01,1100,3,14,25\n2024-02,900,,2,6\n2024-03,800,,,1\n"
BY_AGE = "Month,Shipped,1,2,3,4\n2024-01,1100,,,25,\n2024-02,900,,20,26,\n2024-03,800,9,20,21,\n2024-04,700,8,0,,\n"
GAPS = "unit_id,gap\n" + "".join(f"u{n // 4},{n * 7 % 23 + 0.5}\n" for n in range(12))
LINES = "".join(
    f"C{n // 3},S{n // 6},{n // 3},2024,{n // 3 + 1},28,{n}.5,{n % 2},hose {n},999\n" for n in range(12)
)
DESCRIBED = {
    "header_row": 0,
    "lines": True,
    "columns": {"event_id": "1", "unit_id": ["2", "3"], "date": ["4", "5", "6"], "cost": ["7", "8"]},
    "derive": {"mode": """CASE WHEN "9" ILIKE '%hose%' THEN 'hose' END""", "km": '"10" * 1.6 + "8"'},
    "meters": {"km": "km"},
    "missing": {"10": [999]},
}
SPELLS = "unit_id,in_service_date,retired_date\n" + "".join(
    f"u{n // 3},202{n % 3}-01-15,202{n % 3}-06-30\n" for n in range(9)
)
OUTAGES = "unit_id,date,Back,Hours,Seen,Was\n" + "".join(
    f"u{n % 3},2024-01-{n + 11} 0{n}:30+01:00,{n + 12}.01.2024 1{n}.45,{n + 5}00,{n + 1}00,2024-01-0{n + 1}\n"
    for n in range(9)
)
INSPECTED = {
    "columns": {"restored_date": "Back", "after_date": "Was"},
    "derive": {"minutes": """date_diff('minute', "date", "Back")"""},
    "meters": {"hours": "Hours"},
    "after_meters": {"hours": "Seen"},
    "expectations": [{"type": "expect_column_values_to_be_between", "column": "minutes", "max_value": 9000}],
}
TEXTS = {
    "triangle": (TRIANGLE, {"layout": "triangle"}),
    "triangle by age": (BY_AGE, {"layout": "triangle", "kind": "units"}),
    "running totals": (TRIANGLE, {"layout": "triangle", "cumulative": True}),
    "gaps": (GAPS, {"meters": {"hours": "gap"}, "gaps": ["hours"]}),
    "lines, derive, no header": (LINES, DESCRIBED),
    "outages, inspections": (OUTAGES, INSPECTED),
    "spells": (SPELLS, {"kind": "units"}),
}


def monthly_sheets():
    def edit(book, sheet):
        sheet.merge_range("B2:B4", "u1")
        sheet.write_formula("D3", "=1+1", None, 2)
        sheet.write_formula("D4", "=X", None, "#REF!")

    rows = [["unit_id", "date", "cost"], *([f"u{n}", f"2024-01-{n + 11}", n] for n in range(5))]
    return unzipped(workbook(edit, Notes=[["About", "this"]], Jan=rows, Feb=rows))


def damaged_input(rng, files, parts):
    """The name of a kind of input, a damaged one, and its settings."""
    kind = rng.choice(["claims"] * 6 + ["archive", "zip of files", "sheets", "sheets", "xls", *TEXTS])
    if kind in TEXTS:
        return kind, damaged(TEXTS[kind][0], rng), TEXTS[kind][1]
    if kind == "sheets":
        name = rng.choice([name for name in parts if "sheet" in name or "workbook" in name])
        return (
            kind,
            zipped(parts | {name: damaged(parts[name], rng)}),
            {"sheet": rng.choice(["*", "Feb", None])},
        )
    content = rng.choice(files)
    content = content.encode() if isinstance(content, str) else content
    if kind == "xls":
        return kind, damaged(FORMS["xls"](), rng), SOURCE
    if kind == "zip of files":
        return kind, zipped({"a.csv": content, "b.csv": damaged(content, rng)}), SOURCE | {"sheet": "*"}
    if kind == "archive":
        pack = rng.choice([lzma.compress, bz2.compress, lambda data: zipped({"a.csv": data})])
        return (
            kind,
            damaged(pack(content), rng) if rng.random() < 0.7 else pack(damaged(content, rng)),
            SOURCE,
        )
    return kind, damaged(content, rng), SOURCE


def trial(seed, content, settings):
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
    resource.setrlimit(
        resource.RLIMIT_DATA, (4 * 2**30, 4 * 2**30)
    )  # A runaway reader must not take the machine.
    files, parts, outcomes = [make() for make in FORMS.values()], monthly_sheets(), {}
    for seed in range(options.first, options.first + options.cases):
        kind, content, settings = damaged_input(random.Random(seed), files, parts)
        try:
            outcome = trial(seed, content, settings)
        except KeyboardInterrupt:
            raise
        except BaseException:  # A panic in Rust is no Exception.
            outcome = "TRACEBACK"
            traceback.print_exc(-4)
        if outcome.isupper():
            print(f"seed {seed}, {kind}: {outcome}")
        outcomes.setdefault(kind, Counter())[outcome] += 1
    for kind, counts in sorted(outcomes.items()):
        print(f"{kind}: {dict(counts)}")
    return any(outcome.isupper() for counts in outcomes.values() for outcome in counts)


if __name__ == "__main__":
    sys.exit(main())
