"""Textbook dense formulas, which share no code with the package."""

import numpy as np


def tabular(sire, dam):
    """A by the tabular method, for parents listed before their offspring."""
    size = len(sire)
    a = np.zeros((size + 1, size + 1))
    for i, (s, d) in enumerate(zip(sire, dam, strict=True)):
        a[i, :i] = a[:i, i] = (a[s, :i] + a[d, :i]) / 2
        a[i, i] = 1 + a[s, d] / 2
    return a[:size, :size]


def random_pedigree(rng, size, reach=12, unknown=0.15):
    """Overlapping generations with inbreeding, selfing and single unknown parents."""
    own = np.arange(size)
    parents = own - rng.integers(1, reach, (2, size))
    parents[(parents < 0) | (rng.random((2, size)) < unknown)] = -1
    return parents[0], parents[1]


def covariance_of_records(model, components):
    """V over the observed values, ordered by trait and then by row."""
    n, k = model.y.shape
    v = np.kron(np.atleast_2d(components["residual"]), np.diag(1 / model.residual.weights))
    for term in model.random:
        size = len(term.ids)
        related = np.eye(size) if term.relationship is None else term.relationship.submatrix(np.arange(size))
        related = np.pad(related, (0, 1))
        curve = np.ones((n, 1)) if term.curve is None else term.curve.values
        loads = np.kron(np.eye(k)[:, term.traits], curve)
        width, g = loads.shape[1], np.atleast_2d(components[term.name])
        for a, first in enumerate(term.levels.T):
            for b, second in enumerate(term.levels.T):
                block = g[a * width : (a + 1) * width, b * width : (b + 1) * width]
                v += np.tile(related[np.ix_(first, second)], (k, k)) * (loads @ block @ loads.T)
    seen = ~np.isnan(model.y.T.ravel())
    return v[np.ix_(seen, seen)]


def loglik(model, components):
    """The REML log-likelihood in its V form."""
    seen = ~np.isnan(model.y.T.ravel())
    x = np.kron(np.eye(len(model.traits)), model.fixed.matrix.toarray())[seen][:, model.fixed.active.T.ravel()]
    y, v = model.y.T.ravel()[seen], covariance_of_records(model, components)
    solved = np.linalg.solve(v, np.column_stack([y, x]))
    information, right = x.T @ solved[:, 1:], x.T @ solved[:, 0]
    quadratic = y @ solved[:, 0] - right @ np.linalg.solve(information, right)
    logdets = np.linalg.slogdet(v)[1] + np.linalg.slogdet(information)[1]
    return -((len(y) - x.shape[1]) * np.log(2 * np.pi) + logdets + quadratic) / 2
