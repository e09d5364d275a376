"""The SciPy stencil loop on cell-centred finite volumes. FiPy only supplies the matrix."""

import fipy
import numpy as np
from peer_time_cells import Grid
from peer_time_common import Result, command_line, main
from peer_time_stencil import SOLVERS, Stencils
from scipy.sparse import dia_array, diags_array
from time_problems import CASES


def solve(problem: str, squares: int, times: np.ndarray) -> Result:
    grid = Grid(CASES[problem], squares)
    volumes = diags_array(np.asarray(grid.mesh.cellVolumes))
    laplacian = fipy.DiffusionTerm(coeff=1.0)
    laplacian.cacheMatrix()
    laplacian.justResidualVector(fipy.CellVariable(mesh=grid.mesh))  # It only assembles.
    stiffness = -dia_array(laplacian.matrix.matrix)
    stencils = Stencils(grid.centres, mass=volumes, stiffness=stiffness, load=volumes)
    return grid.result(SOLVERS[problem](stencils, times))


if __name__ == "__main__":
    main(solve, command_line(__doc__).parse_args())
