"""The levels of a run as one series for ParaView."""

import errno
import math
import os
import re
import xml.etree.ElementTree as ET
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol, runtime_checkable

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np

from dolfinx_fvm._backend.arrays import Array, to_barycentric
from dolfinx_fvm._backend.files import PathLike, claim, write_text
from dolfinx_fvm._backend.kernels.kernel import Kernel
from dolfinx_fvm._backend.parallel import private, together
from dolfinx_fvm._discrete.methods import Method
from dolfinx_fvm._discrete.space import Space
from dolfinx_fvm._estimate.estimator import Estimate
from dolfinx_fvm._estimate.residual import estimate
from dolfinx_fvm._mesh.adaptive import forest_of
from dolfinx_fvm._mesh.groups import Groups
from dolfinx_fvm._mesh.layout import Layout
from dolfinx_fvm._mesh.lineage import reorder
from dolfinx_fvm._mesh.patch import unsigned
from dolfinx_fvm._mesh.topology import positions
from dolfinx_fvm._post.solution import Solution, approximation_of

_OUR_FILES = re.compile(r"level\d+_(_p\d+_)?0+\.p?vtu")


class _Row(Protocol):
    """What we need of a row of the history."""

    @property
    def level(self) -> int: ...


@runtime_checkable
class _Level(Protocol):
    """What we need of a `Level`."""

    solution: Solution
    estimate: Estimate

    @property
    def history(self) -> Sequence[_Row]: ...


class Series:
    """A `.pvd` file for ParaView, whose time steps are levels. Creating it is collective.

    Each rank writes its own cells, into the folder `NAME_levels` beside `NAME.pvd`. The series can
    be opened after each `write`, and needs no closing.

    Args:
        path: `NAME.pvd`, in a place that all ranks see.
        comm: The communicator of the meshes.
        overwrite: Remove an earlier series of this name.
        append: Continue it instead, as after a restart from a checkpoint.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> series = fvm.Series("run.pvd")
        >>> for level in fvm.levels(fvm.Problem(source=1), square, max_levels=2, verbose=False):
        ...     series.write(level)
    """

    def __init__(
        self,
        path: PathLike,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        *,
        overwrite: bool = False,
        append: bool = False,
    ) -> None:
        """See the class."""
        self._comm = private(comm)
        self._levels: list[int] = []
        with together(self._comm):
            self._path = Path(path).absolute()
            if self._path.suffix != ".pvd" or not self._path.name.isprintable():
                raise ValueError(
                    f"A series needs a printable name that ends in .pvd, not {path!r}."
                )
            if overwrite and append:
                raise ValueError("A series is either replaced or continued: pass one of the two.")
            self._folder = self._path.with_name(f"{self._path.stem}_levels")
            if self._comm.rank == 0:
                self._levels = self._open(overwrite, append)
        self._levels = self._comm.bcast(self._levels)

    def write(self, level: _Level | Solution, *functions: dolfinx.fem.Function) -> None:
        """Add a level, with `u` on its nodes and the fields below on its cells. Collective.

        The cells are VTK's Lagrange cells of the solution's degree.

        - `flux`: -A∇u + bu at the centroid.
        - `eta`, `osc`: η(T) and osc(T).
        - `rank`: The owner.
        - `cell_tag`: The cell's lowest tag, or NaN. Only if the mesh has cell tags.
        - `facet_tag`: The lowest tag of the cell's facets, likewise.

        Args:
            level: A `Level`, whose number is the time; it may repeat the latest, but not go back.
                Or a `Solution`, which is estimated here, and gets the next number.
            *functions: Scalar or vector functions on the solution's mesh, such as
                `solution.flux()`. Each goes on the nodes under its `name`. The cells then have
                nodes of their own, and the highest degree among u and these, so that jumps and
                whole polynomials are kept.

        Example:
            >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
            >>> solution = fvm.solve(fvm.Problem(source=1), square)
            >>> fvm.Series("solution.pvd").write(solution)
            >>> fvm.Series("balanced.pvd").write(solution, solution.flux())
        """
        latest = self._levels[-1] if self._levels else -1
        with together(self._comm):
            if not isinstance(level, Solution | _Level):
                raise TypeError(
                    f"level must be a Level or a Solution, not {type(level).__name__}. "
                    "Functions come after it, as in write(solution, solution.flux())."
                )
            solution = level if isinstance(level, Solution) else level.solution
            number = latest + 1 if isinstance(level, Solution) else level.history[-1].level
            if forest_of(solution.mesh).comm != self._comm:
                raise ValueError("The mesh is on other ranks than the series. Pass it their comm.")
            if number < latest:
                raise ValueError(
                    f"{self._path} has reached level {latest}, so level {number} comes too late. "
                    "Give each run its own series."
                )
        msh = solution.mesh.mesh
        with together(self._comm):
            _check_functions(functions, msh)
        indicators = estimate(level) if isinstance(level, Solution) else level.estimate
        self._write_pieces(number, _functions(solution, indicators, functions))
        levels = sorted({*self._levels, number})
        with together(self._comm):
            if self._comm.rank == 0:
                self._write_index(levels)
        self._levels = levels

    def _open(self, overwrite: bool, append: bool) -> list[int]:
        """Continue the series on disk or start it anew, and return its levels. On rank 0."""
        first_level = self._folder / "level0_.pvd"
        if append and self._path.exists():
            levels = self._read_index()
            claim([self._path, first_level], overwrite=True)
            return levels
        old = [file for file in self._folder.glob("*") if _OUR_FILES.fullmatch(file.name)]
        claim([self._path, *old[:1], first_level], overwrite)
        self._write_index([])
        for file in old:
            file.unlink()
        return []

    def _write_pieces(self, number: int, functions: list[dolfinx.fem.Function]) -> None:
        """Let DOLFINx write one level as a series of its own, and keep all but its index."""
        comm = self._comm
        index = self._folder / f"level{number}_.pvd"
        piece = self._folder / f"level{number}__p{comm.rank}_000000.vtu"
        with together(comm):
            claim([piece], overwrite=True)
        with dolfinx.io.VTKFile(comm, index, "w") as file:
            file.write_function(functions, number)
        del file  # Its destructor writes the index once more.
        with together(comm):
            _check_whole(piece)
            if comm.rank == 0:
                _check_whole(self._folder / _summary(number))
                index.unlink(missing_ok=True)

    def _write_index(self, levels: list[int]) -> None:
        write_text(self._path, self._index(levels), overwrite=True)

    def _read_index(self) -> list[int]:
        """Return the levels in an index, if rewriting it would lose nothing."""
        text = self._path.read_text(encoding="utf-8", errors="replace")
        levels = [int(number) for number in re.findall(r' timestep="(\d+)"', text)]
        if text != self._index(levels):
            raise ValueError(f"{self._path} cannot be continued: it is not as a Series wrote it.")
        return levels

    def _index(self, levels: list[int]) -> str:
        root = ET.Element("VTKFile", type="Collection", version="1.0")
        collection = ET.SubElement(root, "Collection")
        for number in levels:
            file = f"{self._folder.name}/{_summary(number)}"
            ET.SubElement(collection, "DataSet", timestep=str(number), part="0", file=file)
        ET.indent(root)
        return f'<?xml version="1.0" encoding="UTF-8"?>\n{ET.tostring(root, "unicode")}\n'


def _summary(number: int) -> str:
    """Return DOLFINx's name for the file that lists a level's pieces."""
    return f"level{number}_000000.pvtu"


def _check_whole(path: Path) -> None:
    """DOLFINx's writer is silent when a file is cut short."""
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - 32, 0))
        if b"</VTKFile>" not in file.read():
            raise OSError(errno.EIO, f"Cannot write {path}: it was cut short. Is the disk full?")


def _check_functions(functions: Sequence[dolfinx.fem.Function], msh: dolfinx.mesh.Mesh) -> None:
    """Refuse a user's functions that cannot be written beside u."""
    names = {"u"}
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


def _functions(
    solution: Solution, indicators: Estimate, further: Sequence[dolfinx.fem.Function]
) -> list[dolfinx.fem.Function]:
    """Return u, the user's further functions, and the fields on the cells. Collective."""
    approximation = approximation_of(solution)
    system = approximation.system
    forest = system.space.forest
    layout = forest.layout
    kernel = system.method.cached(_flux_at_centroid)
    cells = system.space.owned_cells
    with together(layout.comm):
        flux = np.sum([system.evaluate(kernel, cells, [part]) for part in approximation.parts], 0)
    fields = {
        "flux": np.pad(flux, [(0, 0), (0, 3 - layout.dim)]),
        "eta": np.sqrt(indicators.eta2),
        "osc": np.sqrt(indicators.osc2),
        "rank": np.full(layout.owned, layout.comm.rank),
    }
    if forest.cell_groups.tags:
        fields["cell_tag"] = _lowest_tags(forest.cell_groups)[layout.state.region]
    if forest.facet_groups.tags:
        by_facet = _lowest_tags(forest.facet_groups)[unsigned(layout.state.labels)]
        fields["facet_tag"] = np.fmin.reduce(by_facet, axis=1)

    space = layout.oriented_space()  # ParaView integrates with signed volumes.
    scalars = dolfinx.fem.functionspace(space.mesh, ("DG", 0))
    vectors = dolfinx.fem.functionspace(space.mesh, ("DG", 0, (3,)))  # ParaView's have three parts.
    if further:
        on_nodes = {"u": solution.u} | {f.name: f for f in further}
        degree = max(f.ufl_element().embedded_superdegree for f in on_nodes.values())
        functions = [_on_own_nodes(f, name, degree, layout, space) for name, f in on_nodes.items()]
    else:
        functions = [_on_even_nodes(system.space, approximation.parts[0], space)]
    for name, values in fields.items():
        f = dolfinx.fem.Function(scalars if values.ndim == 1 else vectors, name=name)
        rows = f.x.array.reshape(-1, *values.shape[1:])
        rows[f.function_space.dofmap.list.ravel()] = layout.cell_halo.extend(values)
        functions.append(f)
    return functions


def _on_even_nodes(
    space: Space, values: Array, oriented: dolfinx.fem.FunctionSpace
) -> dolfinx.fem.Function:
    """Return u on the mesh of `Layout.oriented_space`, with evenly spaced nodes. Collective.

    VTK assumes such nodes, and DOLFINx's usual ones of degree 3 are not.
    """
    element = space.element
    if element.degree == 1:
        u = dolfinx.fem.Function(oriented, name="u")
        u.x.array[:] = values
        return u

    variant = basix.LagrangeVariant.equispaced
    even = basix.ufl.element("P", element.basix.cell_type, element.degree, variant)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(oriented.mesh, even), name="u")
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
