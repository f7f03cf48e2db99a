"""The run loop: plans, starts, chunks of sweeps and devices, and the `Run` that they leave, with its file."""
