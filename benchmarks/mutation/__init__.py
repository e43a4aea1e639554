"""Mutation testing: see `python -m benchmarks.mutation --help`."""
