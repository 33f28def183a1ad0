"""A first run on ten times the claims, in 50 groups: its time and memory beside those of the smaller fleet.

The fleet and the project are those of `first_run.py`, grouped by plant. The larger needs about 22 GB of disk.
"""

import argparse

from claims_files import AS_OF, project
from first_run import run


def main(units, keep):
    costs = []
    for size in (units // 10, units):
        with project(size, keep, 'group_by = ["plant"]') as (folder, _):
            costs.append(run(f"{5 * size:,} claims", folder, AS_OF))
    small, large = costs
    print(
        f"Ten times the claims take {large.seconds / small.seconds:.1f} times as long (target: at most 12), "
        f"and {large.gigabytes:.1f} GB (target: under 8)"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=10_000_000, help="of the larger fleet")
    parser.add_argument("--keep", metavar="FOLDER", help="keep the generated files there, and reuse them")
    main(**vars(parser.parse_args()))
