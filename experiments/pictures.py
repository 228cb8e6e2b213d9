"""The picture at the head of each model's page, drawn by the five lines above it."""

import re

import matplotlib.pyplot as plt

from experiments.harness import DOCS, Run

if __name__ == "__main__":
    for page in ("counts", "proportions", "regression", "seasons", "channels", "panels"):
        exec(re.findall(r"```python\n(.*?)```", (DOCS / f"{page}.md").read_text(), re.DOTALL)[0], {})
        Run(DOCS).figure(page, plt.gcf())
