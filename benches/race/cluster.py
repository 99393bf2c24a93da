#!/usr/bin/env python3
"""Times a count on worker processes beside one process, and counts the rows that a range shuffle sends.

./cluster.py --prefap target/release/prefap    built with --features distributed
"""

import argparse
import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from workloads import WORKLOADS

SPLIT_FILES = "SET distributed.file_scan_config_bytes_per_partition = 1"
UNITS = {"": 1, "K": 1e3, "M": 1e6, "B": 1e9}
TIMED = {
    "`count(*)` over `r.k < s.k`, 3M × 3M": ("band", 1.5, "SELECT count(*) FROM r JOIN s ON r.k < s.k"),
    "A count for each of 2M long intervals": ("overlap_counts", 10, WORKLOADS["overlap_counts"].sql),
    "The pairs of a band, 10M × 10M": ("band", 5, WORKLOADS["band"].sql),
}


@contextmanager
def workers(binary: str, count: int) -> Iterator[list[str]]:
    """Gives the command that uses them."""
    with ExitStack() as processes:
        urls = []
        for _ in range(count):
            command = [binary, "worker", "--listen", "127.0.0.1:0"]
            process = processes.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
            processes.callback(process.kill)
            assert process.stdout
            urls.append(process.stdout.readline().split()[-1])
        yield [binary, "--workers", ",".join(urls)]


@contextmanager
def tables(workload: str, scale: float) -> Iterator[list[str]]:
    """Gives the statements that declare them."""
    with tempfile.TemporaryDirectory() as folder:
        made = WORKLOADS[workload].tables(np.random.default_rng(1), scale)
        for name, table in made.items():
            pq.write_table(table, Path(folder, f"{name}.parquet"), row_group_size=131_072)
        yield [f"CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION '{folder}/{name}.parquet'" for name in made]


def run(command: list[str], statements: list[str]) -> tuple[float, str]:
    """The least time of the last three statements, and all output."""
    flags = ["--format", "csv", "--timing", "-c", ";".join(statements)]
    done = subprocess.run([*command, *flags], capture_output=True, text=True, check=True)
    return min(float(line.split()[1]) for line in done.stderr.splitlines()[-3:]), done.stdout


def rows_by_task(plan: str, node: str) -> list[list[float]]:
    """For each such node of an EXPLAIN ANALYZE VERBOSE, as in `output_rows={0:12, 1:7.25 K}`."""
    listed = re.findall(rf"{node}.*? metrics=\[output_rows={{(.*?)}}", plan)
    return [[float(rows) * UNITS[unit] for rows, unit in re.findall(r":([\d.]+) ?(\w?)", own)] for own in listed]


def compare_times(binary: str) -> None:
    print("| Query | One process | Two workers | … with every file split |\n|---|---|---|---|")
    for title, (workload, scale, sql) in TIMED.items():
        with tables(workload, scale) as declared, workers(binary, 2) as command:
            script = [*declared, sql, sql, sql]
            runs = [run([binary], script), run(command, script), run(command, [SPLIT_FILES, *script])]
        assert len({answer for _, answer in runs}) == 1, runs
        cells = [f"{seconds:.2f} s ({seconds / runs[0][0]:.1f}x)" for seconds, _ in runs[1:]]
        print(f"| {title} | {runs[0][0]:.2f} s | {' | '.join(cells)} |", flush=True)


def count_rows(binary: str) -> None:
    print("\n| Join | Workers | Rows sent, over the inputs | Busiest worker's rows, over the mean | … its pairs |")
    print("|---|---|---|---|---|")
    for title, workload, scale, inputs, sql in [
        ("A band, 10M × 10M", "band", 5, 20e6, WORKLOADS["band"].sql),
        (
            "An overlap as a full join, 5M × 5M",
            "overlap",
            5,
            10e6,
            WORKLOADS["overlap"].sql.replace("JOIN", "FULL JOIN"),
        ),
    ]:
        with tables(workload, scale) as declared:
            expected = run([binary], [*declared, sql])[1]
            for count in (2, 4, 8):
                with workers(binary, count) as command:
                    assert run(command, [*declared, sql])[1] == expected
                    plan = run(command, [*declared, f"EXPLAIN ANALYZE VERBOSE {sql}"])[1]
                # The last two are the join's inputs. A full join has one more above it.
                received = np.sum(rows_by_task(plan, "NetworkShuffleExec")[-2:], axis=0)
                pairs = np.array(rows_by_task(plan, "PrefapJoinExec")[0])
                assert len(received) == len(pairs) == count, plan
                ratios = [received.sum() / inputs, received.max() / received.mean(), pairs.max() / pairs.mean()]
                print(f"| {title} | {count} | {' | '.join(f'{ratio:.2f}' for ratio in ratios)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prefap", required=True)
    binary = parser.parse_args().prefap
    compare_times(binary)
    count_rows(binary)
