"""Problems in time with published or exact answers."""

import numpy as np
import pytest

import dolfinx_fvm as fvm
import time_cases as cases


def test_nafems_t3():
    expected = cases.t3_series(x=0.08, t=32)
    assert round(expected, 1) == 36.6  # The published figure.
    assert cases.run_program("nafems_t3")["temperature"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_permeation_curve():
    expected = {t: cases.permeation_series(t) for t in (5, 10, 20, 50)}
    assert cases.run_program("permeation")["outflow"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("name", ["nafems_t3", "permeation"])
def test_the_programs_have_at_most_12_lines(name):
    _, code = (cases.PROGRAMS / f"{name}.py").read_text(encoding="utf-8").split('"""\n')
    assert len([line for line in code.splitlines() if line]) <= 12


@pytest.mark.parametrize("method", ["fvm", "fem"])
@pytest.mark.slow
def test_fixed_steps_have_order_2(method):
    errors = cases.errors_of_fixed_steps(method, (16, 32, 64), storage=cases.cubic_storage)
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx([2, 2], abs=0.15)


@pytest.mark.parametrize(("d", "rtol"), [(2, 1e-2), (3, 6e-2)])
def test_barenblatt_is_accurate_non_negative_and_conserved(d, rtol):
    for step in fvm.steps(**cases.barenblatt(d), rtol=rtol, verbose=False):
        least, _ = step.solution.extrema()
        assert least >= 0
        assert step.history[-1].defect < 1e-12
        assert step.solution.amount() == pytest.approx(step.history[0].amount, rel=1e-12, abs=0)
    assert step.t == 1
    assert step.history[-1].error <= 2 * rtol * cases.barenblatt_norm(d)
