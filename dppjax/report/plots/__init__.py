"""Plots of a run's answers. Each draws on the axes `ax`, or on new ones, and returns them.

Matplotlib is imported only when something is drawn, and none of its global settings is changed.
"""
