"""The two discretisations. They share the trial space, and differ in how they test."""

from dolfinx_fvm._discrete.methods.base import Method
from dolfinx_fvm._discrete.methods.choice import METHODS, discretise
from dolfinx_fvm._discrete.methods.volumes import FiniteVolumes

__all__ = ["METHODS", "FiniteVolumes", "Method", "discretise"]
