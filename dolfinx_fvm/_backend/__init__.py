"""Tools that know no mesh and no law: MPI, the C compiler, FFCx's kernels, `dolfinx.cpp`."""
