#!/usr/bin/env python3
"""Times the first and the second query on a text file, beside DataFusion's reader with declared columns.

./files.py --prefap target/release/prefap
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

ROWS = 4_000_000
TABLE = f"""SELECT value AS id, 'item ' || (value * 7919 % 100003) AS item, (value * 104729 % 10000019) / 100.0 AS amount,
    to_timestamp_seconds(1700000000 + value * 7) AS at FROM range({ROWS})"""
EUROPEAN = f"""SELECT id, item, replace(amount::TEXT, '.', ',') AS amount, to_char(at, '%d.%m.%Y %H:%M:%S') AS at
    FROM ({TABLE})"""
COLUMNS = "(id BIGINT, item TEXT, amount DOUBLE, at TIMESTAMP)"
QUERY = "SELECT sum(id), max(item), max(amount), max(at) FROM"


def seconds(binary: str, statements: list[str]) -> list[float]:
    """The best of three runs of each statement."""
    command = [binary, "--timing", "-c", ";".join(statements)]
    runs = [subprocess.run(command, capture_output=True, text=True, check=False) for _ in range(3)]
    if runs[0].returncode:
        sys.exit(runs[0].stderr)
    times = [[float(line.split()[1]) for line in run.stderr.splitlines()] for run in runs]
    return [min(own) for own in zip(*times)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prefap", required=True)
    binary = parser.parse_args().prefap
    print("| File | Declared | First query | Second query |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, stored, select, options in [
            ("clean.csv", "CSV", TABLE, ""),
            ("clean.json", "JSON", TABLE, ""),
            ("european.csv", "CSV", EUROPEAN, "OPTIONS ('format.delimiter' ';')"),
        ]:
            path = Path(folder, name)
            copy = f"COPY ({select}) TO '{path}' {options}"
            subprocess.run([binary, "-c", copy], check=True, capture_output=True)
            first, second = seconds(binary, [f"{QUERY} '{path}'"] * 2)
            create = f"CREATE EXTERNAL TABLE t {COLUMNS} STORED AS {stored} LOCATION '{path}'"
            declared = "" if options else f"{sum(seconds(binary, [create, f'{QUERY} t'])):.2f}"
            print(f"| `{name}`, {path.stat().st_size >> 20} MB | {declared} | {first:.2f} | {second:.2f} |")


if __name__ == "__main__":
    main()
