"""The columns of `compare` and `theory` along the runs of Table 1, without the package."""

import itertools
import math

import numpy as np
import reference_table1 as paper
from reference_table1 import TRIANGLE


def galerkin_equations(problem, mesh):
    """The matrix and load of P1 finite elements."""
    points = TRIANGLE.points @ mesh.corners
    weights = mesh.areas[:, None] * TRIANGLE.weights
    hats = mesh.hat_gradients
    local = np.einsum("nq,nki,nqij,nlj->nkl", weights, hats, problem.A(points), hats)
    loads = (weights * paper.source(problem, points)) @ TRIANGLE.points
    return paper.assembled(mesh, local), np.bincount(mesh.cells.ravel(), loads.ravel())


def energy(problem, mesh, u):
    return paper.energy_norm(problem, mesh, mesh.slopes(u)[:, None])


def l2_error(problem, mesh, u):
    error = problem.u(TRIANGLE.points @ mesh.corners) - u[mesh.cells] @ TRIANGLE.points.T
    return math.sqrt(mesh.areas @ error**2 @ TRIANGLE.weights)


def imbalance(problem, mesh, u):
    """The largest defect of a box, over the largest flux through one."""
    matrix, load = paper.box_equations(problem, mesh)
    defects = load - matrix @ u
    # A box at the boundary lets out what it lacks. Half of all that comes and goes passes through.
    outflow = defects.copy()
    outflow[mesh.inner_vertices] = 0
    traffic = abs(load) + abs(outflow)
    for i, hat_fluxes, _ in paper.pieces(problem, mesh):
        flux = paper.dot(hat_fluxes, u[mesh.cells])
        traffic += np.bincount(mesh.cells[:, i], abs(flux), len(u))
    return abs(defects[mesh.inner_vertices]).max() / (traffic.max() / 2)


def own_columns(problem, mesh, u):
    eta2, osc2 = paper.indicators(problem, mesh, u)
    eta = math.sqrt(eta2.sum())
    error = paper.energy_error(problem, mesh, u)
    return {
        "cells": len(mesh.cells),
        "eta": eta,
        "osc": math.sqrt(osc2.sum()),
        "error": error,
        "l2_error": l2_error(problem, mesh, u),
        "effectivity": eta / error,
        "imbalance": imbalance(problem, mesh, u),
    }


def comparison(name, count):
    """The rows of both methods, on the meshes of FVM."""
    problem = paper.PROBLEMS[name]
    rows = {"fvm": [], "fem": []}
    for level in paper.levels(problem, count):
        u_fem = paper.solve(problem, level.mesh, galerkin_equations)
        fvm = own_columns(problem, level.mesh, level.u)
        fem = own_columns(problem, level.mesh, u_fem)
        shared = {
            "total_ratio": (fvm["error"] + fvm["osc"]) / (fem["error"] + fem["osc"]),
            "distance": energy(problem, level.mesh, level.u - u_fem),
        }
        rows["fvm"].append(fvm | shared)
        rows["fem"].append(fem | shared)
    return rows


def prolonged(level, finer):
    """A level's solution on the next mesh, whose new vertices come last, and halve old edges."""
    midpoints = level.mesh.x[level.mesh.edges].mean(axis=1)
    means = level.u[level.mesh.edges].mean(axis=1)
    value_at = dict(zip(map(tuple, midpoints), means, strict=True))
    return np.append(level.u, [value_at[tuple(p)] for p in finer.x[len(level.u) :]])


def is_in(mesh, other):
    """Flag the cells that the other mesh has too."""
    cells = set(map(tuple, other.cells))
    return np.array([tuple(cell) in cells for cell in mesh.cells])


def step_columns(problem, coarse, fine):
    old_u = prolonged(coarse, fine.mesh)
    old_eta2, _ = paper.indicators(problem, fine.mesh, old_u)
    step = energy(problem, fine.mesh, fine.u - old_u)
    stays = is_in(coarse.mesh, fine.mesh)
    is_child = ~is_in(fine.mesh, coarse.mesh)
    change = math.sqrt(fine.eta2[~is_child].sum()) - math.sqrt(coarse.eta2[stays].sum())
    refined = coarse.eta2[~stays].sum()
    q = old_eta2[is_child].sum() / refined
    return {
        "marked_ratio": coarse.marked.sum() / coarse.marked_eta.sum(),
        "step": step,
        "contraction": fine.eta2.sum() / coarse.eta2.sum(),
        "a1": abs(change) / step,
        "a2_q": q,
        "a2": max(fine.eta2[is_child].sum() - q * refined, 0) / step**2,
        "a4": step / math.sqrt(refined),
    }


def theory(name, count):
    """The rows of all levels but the last."""
    problem = paper.PROBLEMS[name]
    levels = list(paper.levels(problem, count))
    rows = [step_columns(problem, *pair) for pair in itertools.pairwise(levels)]
    for number, row in enumerate(rows):
        remaining = sum(later["step"] ** 2 for later in rows[number:])
        row["a3"] = remaining / levels[number].eta2.sum()
    return rows
