"""Exact transfer of DOLFINx functions to refined meshes."""

from collections.abc import Sequence

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.fem import Function

from dolfinx_fvm._backend import cpp
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.lineage import Generation, reorder
from dolfinx_fvm._mesh.topology import positions


def transfer(layout: Layout, line: Sequence[Generation], f: Function) -> Function:
    """Return the function on the last mesh of the line that equals `f`. Collective."""
    if not isinstance(f, Function):
        raise TypeError(f"Only a Function can be transferred, not {type(f).__name__}.")
    f = _whole(f)
    _refuse_macro_element(f)
    element = f.ufl_element()
    if not (element.is_mixed or _is_lagrange(element)):
        raise ValueError(
            f"Only Lagrange and discontinuous functions can be transferred, not {element}. "
            "Interpolate into a discontinuous space first."
        )
    if f.function_space.mesh.geometry.x.dtype != np.float64:
        raise ValueError("Only functions in double precision can be transferred.")
    is_p1 = element == layout.space.ufl_element()
    space = layout.space if is_p1 else dolfinx.fem.functionspace(layout.space.mesh, element)
    result = Function(space, name=f.name, dtype=f.dtype)
    if element.is_mixed:
        for i in range(space.num_sub_spaces):
            result.sub(i).interpolate(transfer(layout, line, f.sub(i)))
    else:
        at = line[-1].meshes[layout.domain.ufl_id()].argsort(axis=1)
        table = reorder(element.basix_element, _descend(layout, line, f), at)
        values = result.x.array.reshape(-1, space.dofmap.bs)
        values[space.dofmap.list[: layout.owned]] = table
    result.x.scatter_forward()
    return result


def table_element(f: Function, d: int) -> ufl.AbstractFiniteElement:
    """Return the Lagrange element in which `cell_table` writes a function."""
    element = f.ufl_element()
    if element.is_quadrature or f.dtype != np.float64 or f.function_space.mesh.topology.dim != d:
        raise ValueError(
            f"The Function {f.name!r} cannot be a coefficient: it must be real, in double "
            "precision, on the initial mesh, and not in a quadrature space."
        )
    _refuse_macro_element(f)
    if _is_lagrange(element):
        return element
    # On straight cells, Raviart-Thomas and the others are subspaces of this.
    degree = element.embedded_superdegree
    return basix.ufl.element("DG", cpp.CELL_NAMES[d], degree, shape=f.ufl_shape or None)


def cell_table(layout: Layout, line: Sequence[Generation], f: Function) -> Array:
    """Return the coefficients of `f` on each sorted cell, ghosts too. Collective."""
    element = table_element(f, layout.dim).basix_element
    table = maubach_table(layout, line, f)
    at = positions(layout.cells[: layout.owned], layout.state.simplices)
    return layout.cell_halo.extend(reorder(element, table, at))


def maubach_table(layout: Layout, line: Sequence[Generation], f: Function) -> Array:
    """Return the coefficients of `f` on each owned cell in Maubach's order. Collective."""
    element = table_element(f, layout.dim)
    stored = line[0].tables.get(f.count())
    if stored is not None:
        return _hand_down(layout, line[1:], element.basix_element, stored)
    f = _whole(f)
    if element != f.ufl_element():
        space = dolfinx.fem.functionspace(f.function_space.mesh, element)
        broken = Function(space, name=f.name)
        broken.interpolate(dolfinx.fem.Expression(f, space.element.interpolation_points))
        f = broken
    return _descend(layout, line, f)


def _descend(layout: Layout, line: Sequence[Generation], f: Function) -> Array:
    """Return the table of `f` on the last mesh of the line, in Maubach's order."""
    space = f.function_space
    element = f.ufl_element().basix_element
    origin = space.mesh.ufl_domain().ufl_id()
    start = next((i for i, generation in enumerate(line) if origin in generation.meshes), None)
    if start is None:
        raise ValueError(
            f"The Function {f.name!r} lives neither on this mesh nor on one that it was refined "
            "from."
        )
    at = line[start].meshes[origin]
    values = f.x.array.reshape(-1, space.dofmap.bs)
    values = cpp.halo_of(layout.comm, space.dofmap.index_map).extend(values)
    dofs = space.dofmap.list.reshape(-1, element.dim)
    table = reorder(element, values[dofs[: len(at)]], at)
    return _hand_down(layout, line[start + 1 :], element, table)


def _hand_down(
    layout: Layout,
    generations: Sequence[Generation],
    element: basix.finite_element.FiniteElement,
    table: Array,
) -> Array:
    for generation in generations:
        table = generation.hand_down(layout.comm, element, table)
    return table


def _whole(f: Function) -> Function:
    return f.collapse() if len(f.function_space.component()) else f


def _refuse_macro_element(f: Function) -> None:
    element = f.ufl_element()
    if not element.is_quadrature and element.polyset_type != basix.PolysetType.standard:
        raise ValueError(
            f"The Function {f.name!r} has a macro element, which is not supported: it is not one "
            "polynomial on each cell. Interpolate it into a Lagrange space, on a finer mesh if "
            "its kinks matter."
        )


def _is_lagrange(element: ufl.AbstractFiniteElement) -> bool:
    is_plain = not (element.is_mixed or element.is_quadrature or element.is_real)
    return is_plain and element.basix_element.family == basix.ElementFamily.P
