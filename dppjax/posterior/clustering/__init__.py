"""Partitions of the rows: their posterior, the search for the best one, and its clusters."""
