"""Groups that lie in files of their own, as those of OpenGeoSys do."""

import numpy as np
import pytest

import dolfinx_fvm as fvm
from dolfinx_fvm._mesh.adaptive import forest_of
from mesh_files import box, meshio, named_sizes, read, side, sizes, write, write_cells

KINDS = {0: "vertex", 1: "line", 2: "triangle", 3: "tetra"}


def write_part(comm, path, x, elements, dtype="f8", with_ids=True, **cell_data):
    """Write elements with their own node numbers."""
    used, local = np.unique(elements, return_inverse=True)
    point_data = {"bulk_node_ids": used.astype("u8")} if with_ids else {}
    cell_data["bulk_element_ids"] = [np.arange(len(elements), dtype="u8")]
    cells = {KINDS[elements.shape[1] - 1]: local.reshape(elements.shape)}
    return write(comm, path, meshio.Mesh(x[used].astype(dtype), cells, point_data, cell_data).write)


def write_box(comm, folder, d, shift=0.1, suffix=".vtu", **options):
    x, cells = box(d)
    x[:, :d] += shift
    domain = write_cells(comm, folder / "domain.vtu", x, {KINDS[d]: cells})
    left = write_part(comm, folder / f"left{suffix}", x, side(d, 0)[2], **options)
    right = write_part(comm, folder / f"right{suffix}", x, side(d, 1)[2], **options)
    return domain, left, right


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize(("suffix", "with_ids"), [(".vtu", True), (".vtu", False), (".xdmf", True)])
def test_each_file_is_a_group(comm, shared_dir, d, dtype, suffix, with_ids):
    domain, *files = write_box(comm, shared_dir, d, suffix=suffix, dtype=dtype, with_ids=with_ids)
    mesh = read(comm, domain, tag_files=files)
    assert mesh.names == {"left": (d - 1, 0), "right": (d - 1, 1)}
    assert sizes(mesh, d - 1) == {0: 1, 1: 1}


def test_the_flux_between_named_files(comm, shared_dir):
    domain, left, right = write_box(comm, shared_dir, 2)
    mesh = read(comm, domain, tag_files={"hot": left, "cold": str(right)})
    solution = fvm.solve(fvm.Problem(dirichlet={"hot": 1, "cold": 0}), mesh)
    assert abs(solution.boundary_flux("cold")) == pytest.approx(1)


def test_materials_on_a_boundary_do_not_hide_its_group(comm, shared_dir):
    domain, left, right = write_box(comm, shared_dir, 2, MaterialIDs=[np.int32([0])])
    mesh = read(comm, domain, tag_files=[left, right])
    assert named_sizes(mesh) == {"left": 1, "right": 1}
    assert sizes(mesh, 1)[0] == 2
    assert sizes(read(comm, domain, tag_files={"hot": left}), 1) == {0: 1}


def test_files_of_cells_and_of_points(comm, shared_dir):
    x, cells = box(2)
    domain = write_cells(comm, shared_dir / "domain.vtu", x, {"triangle": cells})
    half = write_part(comm, shared_dir / "half.vtu", x, cells[:1])
    well = write_part(comm, shared_dir / "well.vtu", x, np.array([[3]]))
    files = {"half": half, "all": domain, "well": well}
    mesh = read(comm, domain, tag_files=files)
    assert named_sizes(mesh) == {"half": 0.5, "all": 1}
    assert forest_of(mesh).point_groups["well"].tolist() == [[1, 1]]


def test_nodes_that_single_precision_blurs(comm, shared_dir):
    domain, left, _ = write_box(comm, shared_dir, 2, 1e8, dtype="f4")
    assert sizes(read(comm, domain, tag_files=left), 1) == {0: 1}
    domain, left, _ = write_box(comm, shared_dir, 2, 1e8 + 0.5, ".vtk", dtype="f4", with_ids=False)
    with pytest.raises(ValueError, match=r"left\.vtk: In single precision.*several nodes"):
        fvm.read_mesh(domain, comm, tag_files=left)


def test_a_part_of_another_mesh(comm, shared_dir):
    domain, _, _ = write_box(comm, shared_dir, 2)
    other = write_part(comm, shared_dir / "other.vtu", box(2)[0], side(2, 0)[2])
    with pytest.raises(ValueError, match=r"other\.vtu: .*another mesh"):
        fvm.read_mesh(domain, comm, tag_files={"hot": other})
    with pytest.raises(TypeError, match="tag_files"):
        fvm.read_mesh(domain, comm, tag_files={1: other})


def test_both_sides_of_a_crack(comm, shared_dir):
    x, cells = box(2)
    x = x[cells.ravel()]
    triangles = np.arange(6).reshape(2, 3)
    domain = write_cells(comm, shared_dir / "domain.vtu", x, {"triangle": triangles})
    crack = write_part(comm, shared_dir / "crack.vtu", x, triangles[:, ::2])
    assert named_sizes(read(comm, domain, tag_files=crack, unjoined="keep")) == {"crack": 8**0.5}
    vague = write_part(comm, shared_dir / "vague.vtu", x, triangles[:, ::2], with_ids=False)
    read(comm, domain, "one side of a slit", tag_files=vague, unjoined="keep")
