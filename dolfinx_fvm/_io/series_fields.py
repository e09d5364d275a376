"""The fields of one entry of a series, as DOLFINx functions that ParaView shows correctly."""

import math
from collections.abc import Mapping, Sequence

import basix
import basix.ufl
import dolfinx
import numpy as np

from dolfinx_fvm._backend.arrays import Array, to_barycentric
from dolfinx_fvm._backend.kernels.kernel import Kernel
from dolfinx_fvm._backend.parallel import together
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.space import Space
from dolfinx_fvm._discrete.system import Approximation
from dolfinx_fvm._estimate.estimator import Estimate
from dolfinx_fvm._mesh.forest import Forest
from dolfinx_fvm._mesh.groups import Groups
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.lineage import reorder
from dolfinx_fvm._mesh.patch import unsigned
from dolfinx_fvm._mesh.topology import positions
from dolfinx_fvm._post.solution import Solution, approximation_of


def check_functions(
    functions: Sequence[dolfinx.fem.Function], msh: dolfinx.mesh.Mesh, species: set[str]
) -> None:
    """Refuse a user's functions that cannot be written beside the species."""
    names = set(species)
    for f in functions:
        if not isinstance(f, dolfinx.fem.Function):
            raise TypeError(f"A series takes Functions after the level, not {type(f).__name__}.")
        if f.function_space.mesh is not msh:
            raise ValueError(f"The function {f.name!r} must be on this level's solution.mesh.mesh.")
        element = f.ufl_element()
        if element.is_mixed or element.is_quadrature or f.ufl_shape not in [(), (1,), (2,), (3,)]:
            raise ValueError(
                f"The function {f.name!r} must be a scalar or a vector of up to three components, "
                "in a space that is neither mixed nor of quadrature points."
            )
        if f.name in names:
            raise ValueError(f"Two fields on the nodes are named {f.name!r}. Set another `name`.")
        names.add(f.name)


def functions_to_write(
    species: Mapping[str, Solution],
    indicators: Estimate | None,
    further: Sequence[dolfinx.fem.Function],
) -> list[dolfinx.fem.Function]:
    """Return the species, the user's further functions, and the fields on the cells. Collective."""
    approximations = {name: approximation_of(each) for name, each in species.items()}
    forest = next(iter(approximations.values())).system.space.forest
    layout = forest.layout
    fields = _on_cells(forest, approximations, indicators)

    space = layout.oriented_space()  # ParaView integrates with signed volumes.
    scalars = dolfinx.fem.functionspace(space.mesh, ("DG", 0))
    vectors = dolfinx.fem.functionspace(space.mesh, ("DG", 0, (3,)))  # ParaView's have three parts.
    if further:
        on_nodes = {name: each.u for name, each in species.items()} | {f.name: f for f in further}
        degree = max(f.ufl_element().embedded_superdegree for f in on_nodes.values())
        functions = [_on_own_nodes(f, name, degree, layout, space) for name, f in on_nodes.items()]
    else:
        functions = [
            _on_even_nodes(each.system.space, each.parts[0], name, space)
            for name, each in approximations.items()
        ]
    for name, values in fields.items():
        f = dolfinx.fem.Function(scalars if values.ndim == 1 else vectors, name=name)
        rows = f.x.array.reshape(-1, *values.shape[1:])
        rows[f.function_space.dofmap.list.ravel()] = layout.cell_halo.extend(values)
        functions.append(f)
    return functions


def _on_cells(
    forest: Forest, approximations: Mapping[str, Approximation], indicators: Estimate | None
) -> dict[str, Array]:
    """Return the fields on the owned cells, by name. Collective."""
    layout = forest.layout
    is_plain = list(approximations) == ["u"]
    fields = {
        "flux" if is_plain else f"flux_{name}": _flux(each) for name, each in approximations.items()
    }
    if indicators is not None:
        fields["eta"] = np.sqrt(indicators.eta2)
        fields["osc"] = np.sqrt(indicators.osc2)
    fields["rank"] = np.full(layout.owned, layout.comm.rank)
    if forest.cell_groups.tags:
        fields["cell_tag"] = _lowest_tags(forest.cell_groups)[layout.state.region]
    if forest.facet_groups.tags:
        by_facet = _lowest_tags(forest.facet_groups)[unsigned(layout.state.labels)]
        fields["facet_tag"] = np.fmin.reduce(by_facet, axis=1)
    return fields


def _flux(approximation: Approximation) -> Array:
    """Return the flux (owned, 3) at the centroids. Collective."""
    system = approximation.system
    kernel = system.method.cached(_flux_at_centroid)
    cells = system.space.owned_cells
    with together(system.space.comm):
        flux = np.sum([system.evaluate(kernel, cells, [part]) for part in approximation.parts], 0)
    return np.pad(flux, [(0, 0), (0, 3 - system.space.layout.dim)])


def _on_even_nodes(
    space: Space, values: Array, name: str, oriented: dolfinx.fem.FunctionSpace
) -> dolfinx.fem.Function:
    """Return u on the mesh of `Layout.oriented_space`, with evenly spaced nodes. Collective.

    VTK assumes such nodes, and DOLFINx's usual ones of degree 3 are not.
    """
    element = space.element
    if element.degree == 1:
        u = dolfinx.fem.Function(oriented, name=name)
        u.x.array[:] = values
        return u

    variant = basix.LagrangeVariant.equispaced
    even = basix.ufl.element("P", element.basix.cell_type, element.degree, variant)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(oriented.mesh, even), name=name)
    cells = space.layout.cells
    at = positions(oriented.dofmap.list.reshape(cells.shape), cells)
    table = reorder(element.basix, values[space.unknowns][:, :, None], at)[:, :, 0]
    basis = element.values(to_barycentric(even.basix_element.points))
    u.x.array[u.function_space.dofmap.list.reshape(table.shape)] = table @ basis.T
    return u


def _on_own_nodes(
    f: dolfinx.fem.Function,
    name: str,
    degree: int,
    layout: Layout,
    oriented: dolfinx.fem.FunctionSpace,
) -> dolfinx.fem.Function:
    """Like `_on_even_nodes`, for a function that may jump between cells. Collective."""

    def broken(msh: dolfinx.mesh.Mesh, shape: tuple[int, ...]) -> dolfinx.fem.Function:
        variant = basix.LagrangeVariant.equispaced
        element = basix.ufl.element("DG", msh.basix_cell(), degree, variant, shape=shape or None)
        return dolfinx.fem.Function(dolfinx.fem.functionspace(msh, element), name=name)

    source = broken(f.function_space.mesh, f.ufl_shape)
    source.interpolate(f)
    source.x.scatter_forward()
    components = math.prod(f.ufl_shape)
    table = source.x.array.reshape(-1, components)[source.function_space.dofmap.list]

    oriented_cells = oriented.dofmap.list.reshape(layout.cells.shape)
    at = positions(oriented_cells, np.ascontiguousarray(layout.dolfinx_cells))
    table = reorder(source.ufl_element().basix_element, table, at)

    target = broken(oriented.mesh, (3,) if f.ufl_shape else ())
    dofmap = target.function_space.dofmap
    target.x.array.reshape(-1, dofmap.bs)[dofmap.list, :components] = table
    return target


def _flux_at_centroid(method: Method) -> Kernel:
    d = method.measure.d
    centroid = np.full((1, d), 1 / (d + 1))
    return method.measure.compile(method.law.flux(method.functions.u), centroid)


def _lowest_tags(groups: Groups) -> Array:
    """Return the lowest tag of each label, or NaN."""
    return np.array([min(tags, default=np.nan) for tags in groups.members], float)
