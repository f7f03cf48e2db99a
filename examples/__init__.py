"""Worked examples. Each runs as a script, or from the repository's root as `python -m examples.NAME`."""
