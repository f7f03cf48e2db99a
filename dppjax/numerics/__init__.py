"""Array kernels, random numbers and compiler settings: all that serves one compiler or platform."""
