"""Transfer of DOLFINx functions between the meshes of a family."""

import weakref

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.fem import Function

from dolfinx_fvm._backend import cpp
from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import any_rank, private
from dolfinx_fvm._backend.warn import warn
from dolfinx_fvm._mesh import matching
from dolfinx_fvm._mesh.family import Member
from dolfinx_fvm._mesh.forest import Forest
from dolfinx_fvm._mesh.integrals import with_old_integrals
from dolfinx_fvm._mesh.lineage import reorder
from dolfinx_fvm._mesh.matching import Matching
from dolfinx_fvm._mesh.topology import positions, simplex_measures
from dolfinx_fvm._mesh.tree import Tree

# A run in time asks for its data on each new mesh. So we keep what `_in_element` has made of a
# function, with the values that it had.
_converted: weakref.WeakKeyDictionary[Function, tuple[Array, Function]] = (
    weakref.WeakKeyDictionary()
)


def transfer(forest: Forest, f: Function, conservative: bool = False) -> Function:
    """Return `f` on a forest's mesh; see `AdaptiveMesh.transfer`. Collective."""
    if not isinstance(f, Function):
        raise TypeError(f"Only a Function can be transferred, not {type(f).__name__}.")
    f = _whole(f)
    _check_element(f, conservative)
    layout = forest.layout
    element = f.ufl_element()
    is_p1 = element == layout.space.ufl_element()
    space = layout.space if is_p1 else dolfinx.fem.functionspace(layout.space.mesh, element)
    result = Function(space, name=f.name, dtype=f.dtype)
    if element.is_mixed:
        for i in range(space.num_sub_spaces):
            result.sub(i).interpolate(transfer(forest, f.sub(i), conservative))
        result.x.scatter_forward()
        return result

    member = _member(forest, f)
    old = _own_table(forest, member, f).view(np.float64)  # A complex number is two components.
    match = _match(forest, member.tree)
    table = match.table(layout.state, element.basix_element, old)
    fits = True
    if conservative:
        volumes = _volumes(f.function_space.mesh, len(old))
        table, fits = with_old_integrals(match, layout, old, volumes, table)
    at = positions(layout.dolfinx_cells[: layout.owned], layout.state.simplices)
    table = np.ascontiguousarray(reorder(element.basix_element, table, at))
    values = result.x.array.reshape(-1, space.dofmap.bs)
    values[space.dofmap.list[: layout.owned]] = table.view(f.dtype)
    result.x.scatter_forward()
    if not fits:
        warn(
            f"The Function {f.name!r} keeps its integral, but leaves its range: the two meshes "
            "differ in volume, and no function within that range has this integral."
        )
    return result


def exact_transfer(forest: Forest, f: Function) -> Function:
    """Like `transfer`, but refuse a function from a mesh that is finer anywhere. Collective."""
    result = transfer(forest, f)
    _refuse_finer(_match(forest, _member(forest, f).tree), f)
    return result


def missing_bisections(forest: Forest, f: Function) -> Array:
    """Return how often each owned cell must be cut, at least, to hold `f`. Collective."""
    return np.maximum(-_match(forest, _member(forest, f).tree).gains(), 0)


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


def cell_table(forest: Forest, f: Function) -> Array:
    """Return the coefficients of `f` on each sorted cell, ghosts too. Collective."""
    layout = forest.layout
    element = table_element(f, layout.dim).basix_element
    table = maubach_table(forest, f)
    at = positions(layout.cells[: layout.owned], layout.state.simplices)
    return layout.cell_halo.extend(reorder(element, table, at))


def maubach_table(forest: Forest, f: Function) -> Array:
    """Return the coefficients of `f` on each owned cell in Maubach's order. Collective."""
    element = table_element(f, forest.layout.dim)
    tree = forest.family.roots
    table = forest.family.tables.get(f.count())
    if table is None:
        member = _member(forest, f)
        tree = member.tree
        table = _own_table(forest, member, _in_element(_whole(f), element))
    if tree is forest.tree:
        return table
    match = _match(forest, tree)
    _refuse_finer(match, f)
    return match.table(forest.layout.state, element.basix_element, table)


def _in_element(f: Function, element: ufl.AbstractFiniteElement) -> Function:
    """Return `f` in an element that holds it. Collective."""
    if element == f.ufl_element():
        return f
    is_stale = f not in _converted or not np.array_equal(_converted[f][0], f.x.array)
    if not any_rank(private(f.function_space.mesh.comm), is_stale):
        return _converted[f][1]
    space = dolfinx.fem.functionspace(f.function_space.mesh, element)
    broken = Function(space, name=f.name)
    broken.interpolate(dolfinx.fem.Expression(f, space.element.interpolation_points))
    _converted[f] = (f.x.array.copy(), broken)
    return broken


def _member(forest: Forest, f: Function) -> Member:
    """Return what the forest's family knows of the mesh of `f`."""
    member = forest.family.find(f.function_space.mesh.ufl_domain())
    if member is None:
        raise ValueError(
            f"The Function {f.name!r} lives neither on this mesh nor on one that comes from the "
            "same initial AdaptiveMesh."
        )
    return member


def _own_table(forest: Forest, member: Member, f: Function) -> Array:
    """Return the table of `f` on its own mesh, in Maubach's order. Collective."""
    space = f.function_space
    element = f.ufl_element().basix_element
    values = f.x.array.reshape(-1, space.dofmap.bs)
    values = cpp.halo_of(forest.comm, space.dofmap.index_map).extend(values)
    dofs = space.dofmap.list.reshape(-1, element.dim)[: len(member.tree)]
    return np.ascontiguousarray(reorder(element, values[dofs], member.positions))


def _match(forest: Forest, old: Tree) -> Matching:
    matching.LOOPS.load(forest.comm)
    return Matching(forest.comm, old, forest.tree)


def _volumes(msh: dolfinx.mesh.Mesh, owned: int) -> Array:
    """Return the volumes of a DOLFINx mesh's owned cells, taken as straight."""
    corners = msh.geometry.dofmaps[0][:owned, : msh.topology.dim + 1]
    return simplex_measures(msh.geometry.x[corners])


def _refuse_finer(match: Matching, f: Function) -> None:
    if any_rank(match.comm, (match.gains() < 0).any()):
        raise ValueError(
            f"The Function {f.name!r} lives on a mesh that is finer than this one, at least in "
            "places, so this mesh cannot hold it. Define it on a mesh that is nowhere finer, or "
            "approximate it with mesh.transfer(f)."
        )


def _check_element(f: Function, conservative: bool) -> None:
    """Refuse a function that `transfer` cannot take. The parts of a mixed one are checked later."""
    _refuse_macro_element(f)
    element = f.ufl_element()
    if not (element.is_mixed or _is_lagrange(element)):
        raise ValueError(
            f"Only Lagrange and discontinuous functions can be transferred, not {element}. "
            "Interpolate into a discontinuous space first."
        )
    if f.function_space.mesh.geometry.x.dtype != np.float64:
        raise ValueError("Only functions in double precision can be transferred.")
    if conservative and not element.is_mixed:
        kind = (element.basix_element.degree, element.basix_element.discontinuous)
        if kind not in ((1, False), (0, True)):
            raise ValueError(
                f"A conservative transfer needs P1 or DG0, not {element}. It moves amounts "
                "between the boxes of vertices, or between cells, and only in these two elements "
                "is each value the density of such an amount."
            )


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
