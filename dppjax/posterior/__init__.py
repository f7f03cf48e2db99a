"""Answers, as functions of the draws and the data: densities, predictions, scores and clusters."""
