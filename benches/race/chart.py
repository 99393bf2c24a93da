#!/usr/bin/env python3
"""Draws the leads of the workloads that produce every pair, from race.py's table: ./chart.py leads.svg < race.md"""

import re
import sys

import matplotlib.pyplot as plt
from workloads import WORKLOADS

leads = {name: float(lead) for name, lead in re.findall(r"^\| `?(\w+)`? \|.* ([\d.]+)x \|$", sys.stdin.read(), re.M)}
names = sorted((name for name, own in WORKLOADS.items() if own.group == "pairs"), key=leads.get)

plt.rcParams["svg.fonttype"] = "none"
figure, panel = plt.subplots(figsize=(8, 2.4), layout="constrained")
panel.bar_label(panel.bar(names, [leads[name] for name in names], color="#0072b2"), fmt="{:g}x", padding=2)
panel.set(title="The fastest peer's time over Prefap's, on joins that produce every pair", yscale="log")
panel.set_ylim(1, 2 * leads[names[-1]])
panel.set_xticks(names, names, rotation=30, ha="right")
panel.spines[["top", "right"]].set_visible(False)
figure.savefig(sys.argv[1], metadata={"Date": None})
