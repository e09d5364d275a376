# Two materials from Gmsh
#
# A steel rib runs through a foam panel. Where does the heat go?
#
# $$ -\operatorname{div}(A \nabla u) = 0, \qquad A \nabla u \cdot n = \alpha (20 - u) \text{ at the
# air} $$
#
# The left side is held at 80 °C, and air cools the right one. The boxes balance one by one. So on
# every mesh, as much heat goes out as comes in, for the whole part and for each material.

from pathlib import Path

from mpi4py import MPI

import gmsh
from matplotlib.figure import Figure

import dolfinx_fvm as fvm

comm, out = MPI.COMM_WORLD, Path("out/materials")
if comm.rank == 0:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    geo = gmsh.model.geo
    # In metres: points 1 to 6 go round the panel, and 7 and 8 are the tip of the rib.
    outline = [(0, 0), (0.2, 0), (0.2, 0.12), (0, 0.12), (0, 0.07), (0, 0.05)]
    for x, y in [*outline, (0.15, 0.05), (0.15, 0.07)]:
        geo.addPoint(x, y, 0, meshSize=0.02)
    for ends in [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (6, 7), (7, 8), (8, 5)]:
        geo.addLine(*ends)
    steel = geo.addPlaneSurface([geo.addCurveLoop([5, 7, 8, 9])])
    foam = geo.addPlaneSurface([geo.addCurveLoop([1, 2, 3, 4, -9, -8, -7, 6])])
    geo.synchronize()
    gmsh.model.addPhysicalGroup(2, [steel], name="steel")
    gmsh.model.addPhysicalGroup(2, [foam], name="foam")
    for name, lines in {"hot": [4, 5, 6], "root": [5], "air": [2], "joint": [7, 8, 9]}.items():
        gmsh.model.addPhysicalGroup(1, lines, name=name)
    gmsh.model.mesh.generate(2)
    out.mkdir(parents=True, exist_ok=True)
    gmsh.write(str(out / "part.msh"))
    gmsh.finalize()

part = fvm.read_mesh(out / "part.msh", comm)
problem = fvm.Problem(
    diffusion={"steel": 50.0, "foam": 0.04},
    dirichlet={"hot": 80.0},
    robin={"air": (25.0, 25.0 * 20)},
)
solution = fvm.adapt(problem, part, max_cells=5000).solution

# Fluxes count outwards. The group "root" is the part of "hot" that touches the steel.
heat_in = -solution.boundary_flux("hot")
heat_out = solution.boundary_flux("air")
rib_in = -solution.boundary_flux("root")
rib_out = solution.interface_flux("joint", out_of="steel")
if comm.rank == 0:
    print(f"rib:  {rib_in:.8f} W/m in, {rib_out:.8f} W/m out")
    print(f"part: {heat_in:.8f} W/m in, {heat_out:.8f} W/m out")

left, right = Figure(figsize=(10, 3.2), layout="constrained").subplots(1, 2)
fvm.plot.mesh(solution.mesh, axes=left)
fvm.plot.solution(solution, axes=right, path=out / "temperature.png", overwrite=True)

assert abs(heat_out / heat_in - 1) < 1e-6
assert abs(rib_out / rib_in - 1) < 1e-6
# It lies between the heat through 20 cm of foam, and through the 5 cm beyond the rib's tip.
assert 60 * 0.12 / (0.2 / 0.04 + 1 / 25) < heat_out < 60 * 0.12 / (0.05 / 0.04 + 1 / 25)
