"""FiPy's uniform grid, and the error of values in its cells, taken at the centres only."""

import fipy
import numpy as np
from peer_time_common import Result
from time_problems import Case


class Grid:
    def __init__(self, case: Case, squares: int) -> None:
        h = 2 * case.radius / squares
        self.case = case
        self.mesh = fipy.Grid2D(nx=squares, ny=squares, dx=h, dy=h)
        self.centres = np.ascontiguousarray(self.mesh.cellCenters.value - case.radius)

    def result(self, values: np.ndarray) -> Result:
        def error() -> float:
            exact = self.case.exact(self.centres, self.case.until, np)
            return float(np.linalg.norm(exact - values) / np.linalg.norm(exact))

        return Result(len(values), error)
