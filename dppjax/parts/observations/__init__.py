"""What may have been seen of a row. `parts/observation.py` lists what may be asked of each kind."""
