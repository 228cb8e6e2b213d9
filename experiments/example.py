"""Make the series that `jaxcp fit --example` analyses: two jumps and a kink in a year of noise."""

from pathlib import Path

import numpy as np
import pandas as pd

if __name__ == "__main__":
    day = np.arange(365)
    curve = 50 + 9 * (day >= 80) + 0.2 * np.maximum(day - 170, 0) - 14 * (day >= 290)
    values = curve + 2 * np.random.default_rng(0).normal(size=len(day))
    table = pd.DataFrame({"date": pd.date_range("2025-01-01", periods=len(day)), "demand": values.round(2)})
    table.to_csv(Path(__file__).parents[1] / "jaxcp" / "data" / "example.csv", index=False)
