"""The traced parts of a posterior. Each owns its state, its hyperparameters, its updates and its reports."""
