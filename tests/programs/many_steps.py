"""Many small steps with remeshing and without the garbage collector: `many_steps.py KIND STEPS`.

KIND is "evolve", "steps", or "flow" for `steps` with a `Function` as the velocity. The program
prints by how much things have grown between the first and the last fifth of the run.
"""

import gc
import json
import re
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np
import ufl

import dolfinx_fvm as fvm
from dolfinx_fvm._time import evolve

PERIOD = 20  # The steps in which the source goes round.


def resident():
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmRSS"))


def communicators():
    """MPI hands out the lowest free handles, so the highest of many counts those in use."""
    copies = [MPI.COMM_SELF.Dup() for _ in range(200)]
    highest = max(copy.py2f() & 0xFFFF for copy in copies)
    for copy in copies:
        copy.Free()
    return highest


def petsc_objects():
    """Count those that live, by the table of creations and destructions in PETSc's log."""
    path = comm.bcast(Path(folder.name) / "log.txt")
    viewer = PETSc.Viewer().createASCII(str(path), comm=comm)
    PETSc.Log.view(viewer)
    viewer.destroy()
    if comm.rank > 0:
        return 0
    table = path.read_text().split("Object Type")[1].split("=====")[0]
    counts = re.findall(r"(?m)^ *[A-Za-z][\w ]*? +(\d+) +(\d+)$", table)
    return sum(int(made) - int(freed) for made, freed in counts)


def sample(moment):
    number = moment.history[-1].step
    if number and number % interval == 0:
        counts = {"kB": resident(), "communicators": communicators()}
        counts |= {"PETSc objects": petsc_objects(), "Python objects": len(gc.get_objects())}
        samples.append(list(counts.values()))
        names[:] = counts


def source(x, t):
    angle = 2 * np.pi * t / PERIOD
    centre = 0.5 + 0.3 * ufl.cos(angle), 0.5 + 0.3 * ufl.sin(angle)
    return ufl.exp(-150 * ((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2))


comm = MPI.COMM_WORLD
kind = sys.argv[1]
count = int(sys.argv[2])
folder = tempfile.TemporaryDirectory()
PETSc.Log.begin()
samples = []
names = []
interval = max(PERIOD, count // 25)
observers_for = evolve.observers_for
evolve.observers_for = lambda *arguments: [*observers_for(*arguments), sample]

square = dolfinx.mesh.create_unit_square(comm, 4, 4)
velocity = None
if kind == "flow":
    velocity = dolfinx.fem.Function(dolfinx.fem.functionspace(square, ("P", 1, (2,))))
    velocity.interpolate(lambda x: 0.05 * np.array([0.5 - x[1], x[0] - 0.5]))
problem = fvm.Problem(diffusion=1e-3, reaction=3, source=source, velocity=velocity)
options = {"dt": 1, "rtol": 0.05, "verbose": False}
gc.disable()
if kind == "evolve":
    step = fvm.evolve(problem, square, 0, count, **options)
else:
    for step in fvm.steps(problem, square, 0, count, **options):
        if velocity is not None and step.t % 7 == 0:
            velocity.x.array[:] *= -1

fifth = len(samples) // 5
early = np.max(samples[:fifth], axis=0)
late = np.max(samples[-fifth:], axis=0)
growth = np.max(comm.allgather(late - early), axis=0)
cells = step.history.column("cells")
run = {"steps": interval * (len(samples) - fifth), "meshes": int(np.count_nonzero(np.diff(cells)))}
if comm.rank == 0:
    print(json.dumps(dict(zip(names, growth.tolist(), strict=True)) | run))
    print("cells", cells.mean(), "early", early, "late", late, step.history[-1], file=sys.stderr)
