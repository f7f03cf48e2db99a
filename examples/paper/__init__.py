"""Rerun the experiments of Bianchini, Guglielmi and Quintana's paper on DPP mixtures. See docs/paper.md."""
