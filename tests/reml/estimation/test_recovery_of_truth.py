"""Estimates from simulations lie near the values that made them, for the models that breeders run."""

import numpy as np
import pandas as pd
import pytest

from jaxgen import reml

pytestmark = pytest.mark.slow


def assert_near_truth(fit, truth):
    assert fit.converged
    for name, matrix in truth.items():
        part = fit.components[name]
        assert (np.abs(part.covariance - matrix) < 3.5 * part.se).all(), name
        assert (np.diag(part.se) < 0.5 * np.diag(np.atleast_2d(matrix))).all(), name


def test_direct_and_maternal_effects():
    truth = {"genetic(animal, dam)": [[4, -1], [-1, 3]], "iid(dam)": 2, "residual": 5}
    study = reml.simulate(truth, generations=5, sires=50, seed=1)
    fit = reml.fit("y ~ genetic(animal, dam) + iid(dam)", study.records, pedigree=study.pedigree)
    assert_near_truth(fit, truth)
    (direct, between), (_, maternal) = fit.covariances["genetic(animal, dam)"]
    total = direct + between + maternal + fit.covariances["iid(dam)"].item() + fit.covariances["residual"].item()
    np.testing.assert_allclose(fit.heritability["y"].estimate, direct / total)


def test_single_step():
    truth = {"genetic(animal)": 4, "residual": 6}
    study = reml.simulate(truth, sires=30, markers=600, genotyped=200, seed=2)
    assert_near_truth(reml.fit(study.formula, study.records, pedigree=study.pedigree, markers=study.markers), truth)


def test_groups_dominance_and_weighted_residual_classes():
    rng, families, size = np.random.default_rng(3), 500, 6
    family, ids = np.arange(families).repeat(size), np.arange(families * size)
    sire_group = np.arange(families // 5) % 2
    sires, dams = rng.normal(size=families // 5) * 2 + 5 * sire_group, rng.normal(size=families) * 2
    additive = (sires[family // 5] + dams[family]) / 2 + rng.normal(size=len(ids)) * 2**0.5
    dominance = 6**0.5 * (rng.normal(size=families)[family] / 2 + rng.normal(size=len(ids)) * 0.75**0.5)
    records = pd.DataFrame({"animal": ids.repeat(2) + 1, "site": ["near", "far"] * len(ids)})
    records["n"] = rng.integers(1, 5, len(records))
    noise = rng.normal(size=len(records)) * np.sqrt(np.where(records.site == "near", 2, 8) / records.n)
    records["y"] = (additive + dominance).repeat(2) + noise
    pedigree = pd.concat(
        [
            pd.DataFrame({"id": ids + 1, "sire": [f"s{f // 5}" for f in family], "dam": [f"d{f}" for f in family]}),
            pd.DataFrame(
                [(f"s{s}", f"G{g}", f"G{g}") for s, g in enumerate(sire_group)], columns=["id", "sire", "dam"]
            ),
            pd.DataFrame({"id": [f"d{f}" for f in range(families)], "sire": "G0", "dam": "G0"}),
        ]
    )
    formula = "y ~ genetic(animal) + dominance(animal) + residual(by=site, weights=n)"
    fit = reml.fit(formula, records, pedigree=pedigree, groups="G")
    assert_near_truth(fit, {"genetic(animal)": 4, "dominance(animal)": 6, "residual[near]": 2, "residual[far]": 8})
    values = fit.predict().set_index("id").estimate[[f"s{s}" for s in range(families // 5)]].to_numpy()
    assert abs(values[sire_group == 1].mean() - values[sire_group == 0].mean() - 5) < 1.5


def test_factor_analytic_genetic_and_residual_covariances():
    genetic, residual = np.array([1.2, 0.9, -0.8, 0.7]), np.array([0.8, -0.7, 0.9, 1.0])
    truth = {
        "genetic(animal)": np.outer(genetic, genetic) + np.eye(4),
        "residual": np.outer(residual, residual) + np.eye(4),
    }
    study = reml.simulate(truth, generations=2, sires=30, seed=4)
    formula = "y1 + y2 + y3 + y4 ~ genetic(animal, rank=1, specific=True) + residual(rank=1)"
    fit = reml.fit(formula, study.records, pedigree=study.pedigree, engine="spectral")
    assert fit.n_parameters == 16
    assert_near_truth(fit, truth)
