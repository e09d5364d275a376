"""Many small steps with remeshing and without the garbage collector: `many_steps.py KIND STEPS`.

KIND is "evolve", "steps", or "flow" for `steps` with a `Function` as the velocity. The program
prints by how much things have grown after the first fifth of the run. STEPS is a multiple of 100.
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
from usage import communicators, resident

import dolfinx_fvm as fvm
from dolfinx_fvm._time import evolve

PERIOD = 20  # The steps in which the source goes round.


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
    """Count at the same phase of the source, once after the first fifth and once at the end."""
    if moment.history[-1].step in (count // 5, count):
        counts = {"PETSc objects": petsc_objects(), "communicators": communicators()}
        samples.append(counts | {"Python objects": len(gc.get_objects()), "kB": resident()})


def source(x, t):
    return ufl.exp(-150 * (x[0] - 0.5 - 0.3 * ufl.cos(2 * np.pi * t / PERIOD)) ** 2)


comm = MPI.COMM_WORLD
kind = sys.argv[1]
count = int(sys.argv[2])
folder = tempfile.TemporaryDirectory()
PETSc.Log.begin()
petsc_objects()  # The first call takes memory itself.
samples = []
observers_for = evolve.observers_for
evolve.observers_for = lambda *arguments: [*observers_for(*arguments), sample]

rod = dolfinx.mesh.create_unit_interval(comm, 4)
velocity = None
if kind == "flow":
    velocity = dolfinx.fem.Function(dolfinx.fem.functionspace(rod, ("P", 1, (1,))))
    velocity.interpolate(lambda x: 0.02 * x[:1] * (1 - x[:1]))
problem = fvm.Problem(diffusion=1e-3, reaction=1, source=source, velocity=velocity)
options = {"dt": 1, "rtol": 0.03, "convection": "upwind"}
gc.disable()
if kind == "evolve":
    step = fvm.evolve(problem, rod, 0, count, **options)
else:
    for step in fvm.steps(problem, rod, 0, count, **options):
        if velocity is not None and step.t % 10 == 5:
            velocity.x.array[:] *= -1

early, late = samples
growth = {name: comm.allreduce(late[name] - early[name], MPI.MAX) for name in late}
meshes = int(np.count_nonzero(np.diff(step.history.column("cells"))))
if comm.rank == 0:
    print("at the end:", late)
    print(json.dumps(growth | {"steps": count - count // 5, "meshes": meshes}))
