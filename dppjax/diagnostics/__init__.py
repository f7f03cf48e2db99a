"""Functions of traces alone: their statistics, and the verdict that the engine and the reports share."""
