"""The paper's results, contests with other tools, and benchmarks."""
