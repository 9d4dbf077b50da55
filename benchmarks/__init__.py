"""Speed and memory, measured beside other samplers. Run `python -m benchmarks --help`."""
