#!/usr/bin/env python3
"""Draws the leads in the table that race.py prints: ./chart.py leads.svg < table.md"""

import re
import sys

import matplotlib.pyplot as plt
from workloads import WORKLOADS

leads = {name: float(lead) for name, lead in re.findall(r"^\| `?(\w+)`? \|.* ([\d.]+)x \|$", sys.stdin.read(), re.M)}
titles = {"pairs": "Every pair is produced", "summary": "The answer needs no pairs"}
groups = {title: [name for name in leads if WORKLOADS[name].group == group] for group, title in titles.items()}

plt.rcParams["svg.fonttype"] = "none"
figure, panels = plt.subplots(2, figsize=(7, 6), height_ratios=[len(names) for names in groups.values()], layout="constrained")
for panel, (title, names) in zip(panels, groups.items()):
    panel.bar_label(panel.barh(names, [leads[name] for name in names], color="#0072b2"), fmt="{:g}x", padding=3)
    panel.set(title=title, xscale="log", xlim=(1, 2 * max(leads.values())))
    panel.invert_yaxis()
    panel.spines[["top", "right"]].set_visible(False)
panels[-1].set_xlabel("the fastest peer's time over Prefap's")
figure.savefig(sys.argv[1], metadata={"Date": None})
