"""What `solver=None` picks where two solvers apply."""

import numpy as np
import pytest
import scipy.sparse

import jaxproj as jp
from jaxproj._solvers.choice import choose_solver


@pytest.mark.parametrize(
    ("family", "matrix", "solver"),
    [
        (jp.FacilityLocation, np.ones((5000, 2)), jp.AdaptiveAFW),
        (jp.FacilityLocation, scipy.sparse.eye_array(3000), jp.AdaptiveAFW),
        (jp.FacilityLocation, scipy.sparse.eye_array(5000), jp.Flow),
        (jp.Coverage, np.ones((400, 400)), jp.Flow),
    ],
)
def test_columns_take_the_solver_that_is_quicker_for_them(family, matrix, solver):
    assert type(choose_solver(None, family(matrix))) is solver
