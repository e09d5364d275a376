"""Meshes of intervals, and groups of points, in the formats that hold them."""

import dolfinx
import numpy as np
import pytest

import dolfinx_fvm as fvm
from dolfinx_fvm._io.read.contents import MOST_POINTS
from dolfinx_fvm._mesh.adaptive import forest_of
from helpers import cell_count, gather, grid, tagged
from mesh_files import box, meshio, read, refused, write, write_cells, write_text

X = np.array([[0.0, 0, 0], [3, 0, 0], [1, 0, 0], [2, 0, 0]])
LINES = np.array([[0, 2], [3, 2], [3, 1]])


def places(mesh, dim, tag):
    """The sorted centres of a group of a 1D mesh."""
    tags = mesh.cell_tags if dim else mesh.facet_tags
    tag = mesh.names[tag][1] if isinstance(tag, str) else tag
    centres = dolfinx.mesh.compute_midpoints(mesh.mesh, dim, tags.find(tag))[:, 0]
    return sorted(set(gather(mesh.mesh.comm, centres).round(9)))


def points(mesh):
    return {key: found.tolist() for key, found in forest_of(mesh).point_groups.items()}


def write_rod(comm, path, x=X):
    cells = [("line", LINES), ("vertex", np.array([[0], [1]]))]
    data = {"cell_tags": [np.int32([1, 2, 2]), np.int32([5, 6])]}
    return write_cells(comm, path, x, cells, cell_data=data)


def write_with_gmsh(comm, path, build, d):
    gmsh = pytest.importorskip("gmsh")

    def writer(path):
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.option.setNumber("Mesh.MshFileVersion", 2.2 if "old" in path.stem else 4.1)
            groups = build(gmsh.model.occ)
            gmsh.model.occ.synchronize()
            for group in groups:
                gmsh.model.addPhysicalGroup(*group)
            gmsh.model.mesh.generate(d)
            gmsh.write(str(path))
        finally:
            gmsh.finalize()

    return write(comm, path, writer)


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.xdmf", "a.med"])
def test_intervals_from_meshio(comm, shared_dir, name):
    mesh = read(comm, write_rod(comm, shared_dir / name))
    assert mesh.mesh.geometry.dim == 1
    assert [places(mesh, 1, tag) for tag in (1, 2)] == [[0.5], [1.5, 2.5]]
    assert [places(mesh, 0, tag) for tag in (5, 6)] == [[0], [3]]


@pytest.mark.parametrize("name", ["a.msh", "old.msh", "a.med"])
def test_intervals_from_gmsh(comm, shared_dir, name):
    def build(occ):
        a, b, c = (occ.addPoint(x, 0, 0) for x in (0, 1, 4))
        rod = [occ.addLine(a, b), occ.addLine(b, c)]
        return [(1, rod, 1, "rod"), (0, [a, c], 2, "ends"), (0, [b], 3, "well")]

    mesh = read(comm, write_with_gmsh(comm, shared_dir / name, build, 1))
    problem = fvm.Problem(dirichlet={"ends": 0.0}, point_sources={"well": 4.0})
    peak = gather(comm, fvm.solve(problem, mesh).u.x.array).max()
    assert peak == pytest.approx(4 * 1 * 3 / 4)


def test_intervals_from_dolfinx(comm, shared_dir):
    mesh = tagged(grid(comm, 1, 2))
    with dolfinx.io.XDMFFile(comm, shared_dir / "a.xdmf", "w") as file:
        file.write_mesh(mesh.mesh)
        file.write_meshtags(mesh.cell_tags, mesh.mesh.geometry)
        file.write_meshtags(mesh.facet_tags, mesh.mesh.geometry)
    again = read(comm, shared_dir / "a.xdmf")
    assert (places(again, 1, 2), places(again, 0, 2)) == ([0.75], [1])


def test_intervals_from_dolfin(comm, shared_dir):
    text = """<dolfin><mesh celltype="interval" dim="1"><vertices size="2">
    <vertex index="0" x="0"/><vertex index="1" x="2"/></vertices>
    <cells size="1"><interval index="0" v0="0" v1="1"/></cells>
    <domains><mesh_value_collection type="uint" dim="0" size="1">
    <value cell_index="0" local_entity="1" value="7"/></mesh_value_collection></domains>
    </mesh></dolfin>"""
    assert places(read(comm, write_text(comm, shared_dir / "a.xml", text)), 0, 7) == [2]


def test_intervals_from_exodus(comm, shared_dir):
    netcdf = pytest.importorskip("netCDF4")
    arrays = {"coordx": X[:, 0], "connect1": LINES + 1, "ns_prop1": [4], "node_ns1": [1]}
    arrays |= {"ss_prop1": [5], "elem_ss1": [3], "side_ss1": [2]}

    def writer(path):
        with netcdf.Dataset(path, "w") as file:
            for name, given in arrays.items():
                array = np.array(given)
                axes = [file.createDimension(f"{name}{i}", n) for i, n in enumerate(array.shape)]
                file.createVariable(name, array.dtype, axes)[:] = array
            file["connect1"].elem_type = "BAR2"

    mesh = read(comm, write(comm, shared_dir / "a.e", writer))
    assert (places(mesh, 0, 4), places(mesh, 0, 5)) == ([0], [3])


def test_intervals_from_abaqus(comm, shared_dir):
    text = "*Node\n1, 0\n5, 1\n9, 3\n*Element, type=DC1D2\n1, 1, 5\n2, 5, 9\n"
    text += "*Nset, nset=ends, generate\n1, 9, 8\n*Nset, nset=well\n5,\n*Nset, nset=both\nends, 5\n"
    mesh = read(comm, write_text(comm, shared_dir / "a.inp", text), "'both' are left out")
    assert (places(mesh, 0, "ends"), places(mesh, 0, "well")) == ([0, 3], [1])


@pytest.mark.parametrize("name", ["a.mesh", "a.bdf"])
def test_intervals_without_groups_of_points(comm, shared_dir, name):
    path = write_cells(comm, shared_dir / name, X, [("line", LINES)])
    assert cell_count(read(comm, path).mesh) == 3


def test_lines_off_the_x_axis(comm, shared_dir):
    mesh = read(comm, write_rod(comm, shared_dir / "a.vtu", X[:, ::-1]), "is the file's z")
    assert places(mesh, 0, 6) == [3]
    refused(comm, write_rod(comm, shared_dir / "b.vtu", X[:, [0, 0, 1]]), "parallel to no axis")


def test_a_well_of_gmsh_survives_refinement(comm, shared_dir):
    def build(occ):
        return [
            (2, [occ.addRectangle(0, 0, 0, 2, 1)], 1),
            (0, [occ.addPoint(0.5, 0.25, 0)], 7, "w"),
        ]

    mesh = read(comm, write_with_gmsh(comm, shared_dir / "a.msh", build, 2))
    assert mesh.names == {}
    assert points(mesh.refine()) == {7: [[0.5, 0.25]], "w": [[0.5, 0.25]]}
    solution = fvm.solve(fvm.Problem(point_sources={"w": 3.0}), mesh)
    assert solution.boundary_flux() == pytest.approx(3)


def test_points_turn_with_their_plane(comm, shared_dir):
    x, triangles = box(2)
    x = np.vstack([x, [0.5, 0.5, 1]])[:, [0, 2, 1]]
    cells = [("triangle", triangles), ("vertex", np.array([[2], [4], [0]]))]
    data = {"cell_tags": [np.int32([1, 1]), np.int32([5, 6, 0])]}
    path = write_cells(comm, shared_dir / "a.vtu", x, cells, cell_data=data)
    mesh = read(comm, path, "plane y = 0", "points 6 are left out")
    assert points(mesh) == {5: [[0, 1]]}


def test_a_large_group_is_left_out(comm, shared_dir):
    x, triangles = box(2)
    cells = [("triangle", triangles), ("vertex", np.zeros((MOST_POINTS + 1, 1), int))]
    data = {"cell_tags": [np.int32([1, 1]), np.full(MOST_POINTS + 1, 5)]}
    path = write_cells(comm, shared_dir / "a.xdmf", x, cells, cell_data=data)
    assert points(read(comm, path, "more than 10,000 points")) == {}


def test_groups_of_nodes_in_med(comm, shared_dir):
    x, triangles = box(2)
    mesh = meshio.Mesh(x, [("triangle", triangles)], {"point_tags": np.array([0, 1, 0, 2])})
    mesh.point_tags = {1: ["right"], 2: ["right", "well"]}
    path = write(comm, shared_dir / "a.med", mesh.write)
    found = points(read(comm, path, "'right' serve for point_sources only"))
    assert (found["right"], found["well"]) == ([[1, 0], [1, 1]], [[1, 1]])
