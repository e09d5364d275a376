"""FFCx's kernels, run over plain arrays."""
