"""A first run on a GPU, within minutes: `python -m benchmarks gpu`."""
