"""Markov moves, one a file, and the sweep that composes them. Each is a pure function of one chain."""
