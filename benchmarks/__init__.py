"""Benchmarks. Run `python -m benchmarks` to list the suites."""
