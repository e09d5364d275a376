"""The SciPy stencil loop on P1 elements, on one rank. DOLFINx only supplies the matrices."""

import numpy as np
import ufl
from dolfinx import fem
from peer_time_common import Result, command_line, main
from peer_time_stencil import SOLVERS, Stencils
from scipy.sparse import dia_array, diags_array
from time_p1 import halved_squares, relative_error
from time_problems import CASES


def solve(problem: str, squares: int, times: np.ndarray) -> Result:
    case = CASES[problem]
    V = fem.functionspace(halved_squares(case, squares), ("Lagrange", 1))
    points = V.tabulate_dof_coordinates()[:, :2].T
    by_rows = np.lexsort(points.round(9))

    def assemble(integrand: ufl.core.expr.Expr) -> dia_array:
        matrix = fem.assemble_matrix(fem.form(integrand * ufl.dx)).to_scipy()[by_rows][:, by_rows]
        matrix.data[abs(matrix.data) < 1e-10 * matrix.data.max()] = 0
        matrix.eliminate_zeros()  # The diagonals of the squares have no stiffness.
        return dia_array(matrix)

    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    mass = assemble(u * v)
    lumped = diags_array(mass @ np.ones(len(by_rows)))
    stencils = Stencils(
        points=np.ascontiguousarray(points[:, by_rows]),
        mass=mass,
        stiffness=assemble(ufl.dot(ufl.grad(u), ufl.grad(v))),
        # On this mesh the h² errors of the two masses cancel, so their mean integrates f to h⁴.
        load=dia_array((mass + lumped) / 2),
    )
    uh = fem.Function(V)
    uh.x.array[by_rows] = SOLVERS[problem](stencils, times)
    return Result(2 * squares**2, lambda: relative_error(case, uh))


if __name__ == "__main__":
    main(solve, command_line(__doc__).parse_args())
