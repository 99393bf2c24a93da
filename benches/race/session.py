"""Runs statements in one `prefap` process."""

import re
import subprocess
import sys


def run_script(binary, setup, statements, *flags):
    """Returns each statement's seconds and its sorted lines of CSV."""
    script = setup + "".join(f"{statement}\n;" for statement in statements)
    command = [binary, "--format", "csv", "--timing", *flags]
    done = subprocess.run(command, input=script, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    if done.returncode:
        sys.exit(done.stdout[-500:])
    parts = re.split(r"Elapsed ([\d.]+) seconds\.\n", done.stdout)
    results = [(float(seconds), sorted(rows.splitlines())) for rows, seconds in zip(parts[0::2], parts[1::2])]
    return results[-len(statements) :]
