"""Speed against peers, each pair timed in one run. See ``python -m benchmarks --help``."""
