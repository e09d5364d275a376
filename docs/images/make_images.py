"""Draw the pictures in this folder: scripts/run python docs/images/make_images.py."""

import dataclasses
import io
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import dolfinx_fvm as fvm

BLUE, RED = "#0072B2", "#D55E00"


def overview() -> Figure:
    """Show the README's example: its last mesh, the temperature, and the interval closing in."""
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    names = {}
    exec(readme.split("```python\n")[1].split("```")[0], names)
    result = names["result"]

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    panels = figure.subplot_mosaic([["mesh", "goal"], ["u", "goal"]], width_ratios=[1, 1.25])
    fvm.plot.mesh(result.solution.mesh, title="A concrete rib in insulation", axes=panels["mesh"])
    fvm.plot.solution(result.solution, title="Temperature in °C", axes=panels["u"])
    fvm.plot.goal(result.history, title=str(result.goal), axes=panels["goal"])
    panels["goal"].set_ylabel("heat loss in W/m")
    panels["mesh"].set_axis_off()
    panels["u"].set_axis_off()
    return figure


def box() -> Figure:
    """Show the box of one vertex, with the fluxes through its faces."""
    ring = np.array([(1.1, 0), (0.55, 0.95), (-0.5, 0.85), (-1.1, 0.05), (-0.5, -0.9), (0.6, -0.8)])
    cells = np.array([(0, 1 + k, 1 + (k + 1) % 6) for k in range(6)])
    x, element = np.vstack([(0, 0), ring]), basix.ufl.element("P", "triangle", 1, shape=(2,))
    figure = Figure(figsize=(5.6, 4.2), layout="constrained")
    axes = figure.subplots()
    fvm.plot.mesh(dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, element, x), boxes=True, axes=axes)

    midpoints, centroids = ring / 2, x[cells].mean(axis=1)
    outline = np.stack([midpoints, centroids], axis=1).reshape(-1, 2)
    axes.fill(*outline.T, facecolor="#D5E8F4", zorder=0)
    axes.fill(*outline.T, fill=False, edgecolor=BLUE, linewidth=2.2, zorder=3)
    for start, end in zip(outline, np.roll(outline, -1, axis=0), strict=True):
        centre, (dx, dy) = (start + end) / 2, (end - start) / np.linalg.norm(end - start)
        axes.arrow(*centre, 0.1 * dy, -0.1 * dx, width=0.004, head_width=0.035, color=RED, zorder=4)
    axes.plot(*x.T, "o", color="black", zorder=5)
    axes.plot(*midpoints.T, "o", color=BLUE, markerfacecolor="white", zorder=5)
    axes.plot(*centroids.T, "s", color=BLUE, markersize=5, zorder=5)
    axes.text(0.1, 0.05, "$a_i$", fontsize=14)
    axes.text(-0.32, -0.2, "$V_i$", fontsize=16, color=BLUE)
    axes.text(-0.3, 0.72, "$T$", fontsize=14, color="0.3")
    for text, point, place, colour in [
        ("centroid of a cell", centroids[0], (0.8, 0.95), "black"),
        ("midpoint of an edge", midpoints[5], (0.85, -0.75), "black"),
        (r"flux $-A\nabla u\cdot n$", (0.66, -0.16), (1.1, -0.35), RED),
    ]:
        line = {"arrowstyle": "-", "color": "0.3", "linewidth": 0.6, "shrinkB": 4}
        axes.annotate(text, point, place, color=colour, arrowprops=line)
    axes.set_xlim(-1.2, 1.8)
    axes.set_ylim(-1, 1.05)
    axes.set_axis_off()
    return figure


def fluxes() -> Figure:
    """Show what each flux makes of a sharp profile that a flow carries round a bend."""
    problem, mesh = fvm.benchmarks.load("smith_hutton", MPI.COMM_SELF)
    pulse = {"inlet": lambda x: 1.0 * (abs(x[0] + 0.5) < 0.2), ("left", "right", "top"): 0}
    problem = dataclasses.replace(problem, dirichlet=pulse)
    mesh = mesh.refine(bisections=6)
    y = np.linspace(0, 1, 401)
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.plot(y, abs(y - 0.5) < 0.2, color="0.75", linewidth=4, label="exact")
    styles = {"central": (RED, 0.9), "weighted": ("#009E73", 1.5), "limited": (BLUE, 2.2)}
    for name, (colour, width) in styles.items():
        across = fvm.solve(problem, mesh, convection=name).at(np.column_stack([0 * y, y]))
        axes.plot(y, across, color=colour, linewidth=width, label=name)
    axes.set(xlabel="y, across the middle of the bend", ylabel="u", xlim=(0, 1))
    axes.legend(frameon=False)
    return figure


if __name__ == "__main__":
    for draw in (overview, box, fluxes):
        draw().savefig(buffer := io.BytesIO(), dpi=140)
        small = Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
        small.save(Path(__file__).with_name(f"{draw.__name__}.png"), optimize=True)
