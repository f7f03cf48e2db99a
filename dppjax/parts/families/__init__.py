"""The laws of a component's responses. `parts/family.py` lists what may be asked of each."""
