# The paper's experiments
#
# Do we get the figures of Erath and Praetorius, and the rows of their Table 1?
#
# Both experiments solve $-\operatorname{div}(A \nabla u) = f$. The first has a smooth solution on a
# square, and the second is the L-shape:
#
# $$
# u = (1 - 10 |x|^2) \exp(-5 |x|^2), \qquad u = r^{2/3} \sin(2 \varphi / 3).
# $$
#
# On $N$ adaptive cells the energy error falls like $N^{-1/2}$, and the oscillations like $1/N$. The
# published table goes on to millions of cells: `dolfinx-fvm run lshape --paper` computes it all.

from pathlib import Path

from mpi4py import MPI

from matplotlib.figure import Figure

import dolfinx_fvm as fvm

comm = MPI.COMM_WORLD


def experiment(name, levels):
    problem, mesh = fvm.benchmarks.load(name, comm)
    out = Path("out/paper", name)
    run = list(fvm.levels(problem, mesh, max_levels=levels, out=out, overwrite=True, **fvm.PAPER))
    adaptive = run[-1].history
    uniform = fvm.adapt(problem, mesh, uniform=True, mesh_size="diameter", max_cells=15_000).history

    # All ranks take part in the picture of a mesh, and rank 0 draws it.
    figure = Figure(figsize=(8, 8), layout="constrained")
    for place, k in enumerate([0, 8, 16], start=1):
        axes, title = figure.add_subplot(2, 2, place), f"level {k}: {adaptive[k].cells} cells"
        fvm.plot.mesh(run[k].solution.mesh, reference_edges=k == 0, title=title, axes=axes)
    axes, path = figure.add_subplot(2, 2, 4, projection="3d"), out / "meshes.png"
    fvm.plot.solution(run[16].solution, surface=True, axes=axes, path=path, overwrite=True)

    # Table 1: how many cells the oscillations add to those that η marks, and the share of osc² that
    # the latter hold already.
    table = [(r.level, r.cells, r.marked / r.marked_eta, r.osc_fraction) for r in adaptive]
    if comm.rank == 0:
        lines = ["level   cells  #M/#M^eta  osc(M^eta)^2/osc^2"]
        lines += ["{:5} {:7} {:10.3f} {:19.3f}".format(*row) for row in table]
        (out / "table1.txt").write_text("\n".join(lines) + "\n")
        histories = {"adaptive": adaptive, "uniform": uniform}
        fvm.plot.convergence(histories, path=out / "convergence.png", overwrite=True)
        print(*lines, f"the figures and the table are in {out}", sep="\n")
    return [round(value, 3) for value in table[-1]], adaptive, uniform


row, adaptive, uniform = experiment("smooth", 22)
assert row == [21, 20_264, 1.004, 0.431]  # As published.
assert abs(adaptive.rate("error") + 1 / 2) < 0.04
assert abs(uniform.rate("error") + 1 / 2) < 0.04
assert abs(adaptive.rate("osc") + 1) < 0.1

row, adaptive, uniform = experiment("lshape", 24)
if comm.rank == 0:
    print("Table 1, L-shape, level {}: {} cells, with the ratios {:.3f} and {:.3f}".format(*row))
assert row == [23, 20_631, 1.000, 0.577]
assert abs(adaptive.rate("error") + 1 / 2) < 0.04
assert abs(uniform.rate("error") + 1 / 3) < 0.04
