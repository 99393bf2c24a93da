#!/usr/bin/env python3
"""Times the planning of the TPC-H queries, as that of an EXPLAIN, with Prefap on and off.

    ./planning.py --prefap target/release/prefap DATA_FOLDER QUERY_FOLDER

The folders are those of overhead.py. Exits 1 if a query takes more than 1.5 times as long with Prefap on.
"""

import argparse
import sys
from pathlib import Path

from overhead import tpch
from session import run_script

MAX_RATIO = 1.5
RUNS = 25


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--prefap", required=True)
    parser.add_argument("folders", nargs=2, type=Path)
    args = parser.parse_args()
    setup, queries = tpch(*args.folders)
    print("| query | off (ms) | on (ms) | on / off |\n|---|---|---|---|")
    worst = 0.0
    for name, script in queries:
        statements = [statement.strip() for statement in script.split(";")]
        views = "".join(f"{statement};" for statement in statements if statement.lower().startswith("create"))
        query = next(statement for statement in statements if statement.lower().startswith(("select", "with")))
        explain = f"EXPLAIN FORMAT indent {query}"
        one_round = ["SET prefap.enabled = false", explain, "SET prefap.enabled = true", explain]
        results = run_script(args.prefap, setup + views, one_round * RUNS)
        off, on = (min(seconds for seconds, _ in results[first::4]) for first in (1, 3))
        print(f"| {name} | {off * 1000:.2f} | {on * 1000:.2f} | {on / off:.2f} |")
        worst = max(worst, on / off)
    return int(worst > MAX_RATIO)


if __name__ == "__main__":
    sys.exit(main())
