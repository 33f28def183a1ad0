"""Random damage to a file, and an independent count of its lines."""

import re

SCRAPS = [
    b'"',
    b",",
    b";",
    b"\t",
    b"\n",
    b"\r",
    b"\r\n",
    b"\0",
    b"\xff",
    b"\xc3",
    b"-",
    b".",
    b"/",
    b"9" * 30,
    b" ",
    b"e",
    b"{",
    "٣".encode(),
]


def damaged(content, rng):
    data = bytearray(content.encode() if isinstance(content, str) else content)
    for _ in range(rng.choice([1, 1, 2, 5, 20])):
        at = rng.randrange(len(data) + 1)
        match rng.randrange(10):
            case 0:
                del data[max(at, len(data) // 2) :]
            case 1 | 2:
                del data[at : at + rng.randrange(1, 12)]
            case 3:
                data[at:at] = data[rng.randrange(len(data) + 1) :][:90]
            case 4:
                data[at : at + 1] = rng.randbytes(1)
            case _:
                data[at:at] = rng.choice(SCRAPS)
    return bytes(data)


def accounts_for_every_line(content, delivery):
    """Whether each line of a text file is in a row, is blank, is the header or above it, or is noted as skipped."""
    notes, rows = " ".join(delivery.notes), delivery.rows
    if not rows["row"].is_unique().all():
        return False
    encoding = re.search(r"(?:Text|JSON Lines) in ([\w-]+)", notes)
    if not encoding or content[:2] in (b"\x1f\x8b", b"PK", b"BZ", b"\xfd7"):
        return True
    lines = re.split(r"\r\r\n|\r\n|\r|\n", content.decode(encoding[1]).rstrip("\x1a"))
    header = re.search(r"header on row (\d+)", notes)
    covered = set(range(int(header[1]) + 1 if header else 0))
    for row, raw in rows.select("row", "raw").rows():
        covered.update(range(row, row + raw.count("\n") + 1))
    covered.update(map(int, re.findall(r"Skipped row (\d+)", notes)))
    left = [line for number, line in enumerate(lines, 1) if number not in covered and re.search(r"\w", line)]
    return len(left) <= sum(map(int, re.findall(r"(\d+) repeated header", notes)))
