"""Read each rank's rows of an XDMF array."""

import contextlib
import ctypes
import math
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

from mpi4py import MPI

import dolfinx
import numpy as np

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._backend.parallel import together
from dolfinx_fvm._io.read.errors import check_packed_claim, require
from dolfinx_fvm._io.read.xdmf_outline import Item

# What DOLFINx must be told for a table of this width. It reorders no corners of these.
_TOPOLOGIES = {
    1: "Polyvertex",
    2: "PolyLine",
    3: "Triangle",
    4: "Tetrahedron",
    6: "Triangle_6",
    10: "Tetrahedron_10",
}
_OUTLINE = """<Xdmf Version="3.0"><Domain><Grid Name="mesh" GridType="Uniform">
<Topology TopologyType="{topology}">{item}</Topology>
<Geometry GeometryType="{geometry}">{item}</Geometry>
</Grid></Domain></Xdmf>"""


def read_rows(comm: MPI.Intracomm, item: Item, dtype: type) -> Array:
    """Return this rank's rows, as integers or as floats. Collective."""
    # The split is that of DOLFINx, so that elements and their tags meet whoever reads them.
    share, rest = divmod(item.shape[0], comm.size)
    start, stop = (rank * share + min(rank, rest) for rank in (comm.rank, comm.rank + 1))
    if item.shape[0] == 0:
        return np.empty(item.shape, dtype)
    with together(comm):
        suits_dolfinx = comm.rank == 0 and _suits_dolfinx(item, dtype)
    if comm.bcast(suits_dolfinx) and item.file:
        return _through_dolfinx(comm, item, item.file, dtype)
    with together(comm):
        if item.file and item.window:
            with _dataset(item) as dataset:
                rows = dataset[item.window].reshape(item.shape)[start:stop].astype(dtype)
        elif item.file:
            with _dataset(item) as dataset:
                rows = dataset[start:stop].astype(dtype)
        else:
            rows = _from_text(item)[start:stop].astype(dtype)
    return rows


def _suits_dolfinx(item: Item, dtype: type) -> bool:
    """DOLFINx reads tables only, and its HDF5 may lack the compression that meshio uses."""
    if not item.file or item.window or len(item.shape) != 2:
        return False
    if item.shape[1] not in ((2, 3) if dtype is np.float64 else _TOPOLOGIES):
        return False
    try:
        with _dataset(item) as dataset:
            return dataset.compression is None
    except ImportError:
        return True


def _from_text(item: Item) -> Array:
    try:
        return np.fromstring(item.content, sep=" ").reshape(item.shape)
    except ValueError as error:
        raise ValueError(
            f"The array that starts with {item.content[:30]!r} does not hold the "
            f"{math.prod(item.shape):,} numbers that it claims."
        ) from error


@contextlib.contextmanager
def _dataset(item: Item) -> Iterator[Any]:
    try:
        with require("h5py").File(item.file, "r") as file:
            dataset = file[item.content]
            if item.window:
                check_packed_claim("It", dataset.shape[1:], file.id.get_filesize())
            elif dataset.shape != item.shape:
                raise ValueError(f"its shape is {dataset.shape}")
            yield dataset
    except (OSError, KeyError, ValueError) as error:
        raise _damaged(item, error) from error


def _through_dolfinx(comm: MPI.Intracomm, item: Item, file: Path, dtype: type) -> Array:
    """Show DOLFINx one array as a mesh, in an XDMF file of our own beside a link to the data.

    Given the user's file, it would look for the data under that file's name, and drop without a
    word the tags that overlap or that fit no facet.
    """
    folder = None
    try:
        with together(comm):
            folder = tempfile.TemporaryDirectory()
            outline = Path(folder.name, "array.xdmf")
            outline.write_text(_outline(item), encoding="utf-8")
            with file.open("rb"):
                outline.with_suffix(".h5").symlink_to(os.path.abspath(file))
            # A collective open that fails can leave ranks waiting, so one rank tries first.
            if comm.rank == 0:
                _read(MPI.COMM_SELF, outline, item, None)
        with together(comm):
            return _read(comm, outline, item, dtype)
    finally:
        if folder:
            folder.cleanup()


def _outline(item: Item) -> str:
    rows, width = item.shape
    data = f'<DataItem Dimensions="{rows} {width}" Format="HDF">array.h5:{escape(item.content)}'
    return _OUTLINE.format(
        topology=_TOPOLOGIES[width], geometry="XYZ"[:width], item=data + "</DataItem>"
    )


def _read(comm: MPI.Intracomm, outline: Path, item: Item, dtype: type | None) -> Any:
    try:
        with _opened(comm, outline) as file:
            if dtype is None:
                return None
            read = file.read_geometry_data if dtype is np.float64 else file.read_topology_data
            return np.array(read("mesh"))
    except RuntimeError as error:
        raise ValueError(
            f"{_damaged(item, error)} Or it is compressed, as by meshio, and needs h5py: "
            "pip install meshio h5py, the extra [io]"
        ) from error


@contextlib.contextmanager
def _opened(comm: MPI.Intracomm, outline: Path) -> Iterator[Any]:
    file = dolfinx.io.XDMFFile(comm, outline, "r")
    try:
        yield file
    finally:
        try:
            file.close()
        except RuntimeError:
            # A failed read leaves its dataset open, and then parallel HDF5 cannot close the file.
            # The destructor would try again and abort the job, so it must never run.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(file))
            raise


def _damaged(item: Item, error: Exception) -> ValueError:
    return ValueError(
        f"{item.file} is damaged or cut off, or does not hold the array {item.content} of shape "
        f"{item.shape} that the XML claims ({error})."
    )
