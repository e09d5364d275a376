"""FiPy's cell-centred finite volumes on a uniform grid, assembled once.

FiPy's own `solve` would assemble again in each step. The error is taken at the centres only.
"""

import fipy
import numpy as np
from peer_time_common import main
from peer_time_schemes import Discretisation
from scipy.sparse import dia_array, diags_array
from time_problems import Case


def discretise(case: Case, squares: int) -> Discretisation:
    h = 2 * case.radius / squares
    grid = fipy.Grid2D(nx=squares, ny=squares, dx=h, dy=h)
    centres = np.ascontiguousarray(grid.cellCenters.value - case.radius)
    volumes = diags_array(np.asarray(grid.cellVolumes))
    laplacian = fipy.DiffusionTerm(coeff=1.0)
    laplacian.cacheMatrix()
    laplacian.justResidualVector(fipy.CellVariable(mesh=grid))  # It assembles, and does not solve.

    def error(values: np.ndarray) -> float:
        exact = case.exact(centres, case.until, np)
        return float(np.linalg.norm(exact - values) / np.linalg.norm(exact))

    return Discretisation(
        cells=squares**2,
        points=centres,
        mass=volumes,
        stiffness=-dia_array(laplacian.matrix.matrix),
        load=volumes,
        error=error,
    )


if __name__ == "__main__":
    main(__doc__, discretise)
