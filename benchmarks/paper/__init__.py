"""The experiments of Sun, Zhang, Kim and Rao. Run `python -m benchmarks paper --help`."""
