"""Sparse matrices, and the solvers for their equations. Nothing here knows a mesh or a law."""
