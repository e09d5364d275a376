# A thermal bridge, with a guarantee
#
# An aluminium profile bridges the insulation of a roof. Does it lose the 9.5 ± 0.1 W/m of ISO
# 10211?
#
# $$
# -\operatorname{div}(k \nabla u) = 0, \qquad k \nabla u \cdot n = (T - u) / R \text{ at the air}
# $$
#
# This is the standard's case 2, with lengths in mm. The picture shows the end with the profile.

from mpi4py import MPI

import dolfinx
import numpy as np

import dolfinx_fvm as fvm

grid = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (500, 47.5)], (1000, 95))
cells = {
    "concrete": lambda x: x[1] > 41.5,
    "wood": lambda x: (x[0] < 15) & (x[1] > 36.5) & (x[1] < 41.5),
    "metal": lambda x: (x[1] < 1.5) | (x[1] < 36.5) & ((x[0] < 1.5) | (x[0] < 15) & (x[1] > 35)),
    "insulation": lambda x: ~(cells["concrete"](x) | cells["wood"](x) | cells["metal"](x)),
}
sides = {"top": lambda x: np.isclose(x[1], 47.5), "bottom": lambda x: np.isclose(x[1], 0)}
roof = fvm.AdaptiveMesh(grid).tagged(cells, sides)

k = {"concrete": 1.15, "wood": 0.12, "metal": 230, "insulation": 0.029}  # W/(m K)
air = {"top": (1e-3 / 0.06, 0), "bottom": (1e-3 / 0.11, 20e-3 / 0.11)}  # 1/R and T/R, times m/mm
problem = fvm.Problem(diffusion=k, dirichlet=None, robin=air)
result = fvm.adapt(problem, roof, goal=fvm.Flux("top"), rtol=1e-3)

x = [0, 500, 0, 15, 500, 0, 15, 0, 500]
y = [47.5, 47.5, 41.5, 41.5, 41.5, 36.5, 36.5, 0, 0]
temperatures = result.solution.at(np.column_stack([x, y]))
fvm.plot.solution(result.solution, zoom=((24, 24), 24), path="out/roof/u.png", overwrite=True)
if grid.comm.rank == 0:
    print(f"temperatures in °C: {temperatures.round(2)}\nheat flow in W/m: {result.goal}")
assert result.goal.is_guaranteed and 9.4 < result.goal.lower < result.goal.upper < 9.6
assert np.allclose(temperatures, [7.1, 0.8, 7.9, 6.3, 0.8, 16.4, 16.3, 16.8, 18.3], 0, atol=0.1)
