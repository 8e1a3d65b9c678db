import numpy as np
from scipy.optimize import rosen, rosen_der

from jaxgen.numerics.optimise.lbfgs import descend

START = np.array([-1.2, 1.0])


def test_it_follows_a_curved_valley():
    np.testing.assert_allclose(descend(lambda x: (rosen(x), rosen_der(x)), START, 100), 1, atol=1e-5)


def test_it_never_ends_where_the_likelihood_does_not_exist():
    def walled(x):
        return (rosen(x), rosen_der(x)) if x[0] < -0.5 else (np.nan, np.full(2, np.nan))

    assert walled(descend(walled, START, 25))[0] < rosen(START)
