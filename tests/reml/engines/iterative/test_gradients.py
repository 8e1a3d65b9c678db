"""The simulated deviance and gradient against the sparse engine's, for each kind of model and of probe."""

import numpy as np
import pandas as pd
import pytest

from jaxgen.relatives import matrices
from jaxgen.reml.engines.iterative.building import Sampling
from jaxgen.reml.estimation.problem import make_problem
from jaxgen.reml.estimation.search import evaluate_at
from jaxgen.reml.estimation.starts import starts
from jaxgen.reml.specification.build import build_model
from jaxgen.reml.specification.inputs import read_inputs
from tests.reml.oracle import make_study

PROBES = 600
MODELS = {
    "one trait": "a ~ x + C(herd) + genetic(animal)",
    "maternal": "a + b ~ C(herd) + genetic(animal, dam, rank=2) + only(iid(dam), b) + residual(by=sex, weights=weight)",
    "curves": "a ~ genetic(animal, basis=legendre(age, 3), rank=2) + iid(animal) + residual(basis=legendre(age, 2))",
    "large factors": "a + b ~ x + C(year) + C(vet) + genetic(animal, rank=1)",
    "nothing random": "a + b ~ x + C(year)",
    "single-step": "a ~ x + genetic(animal)",
    "marker sets": "a + b ~ x + related(animal, first, rank=1) + related(animal, second, diagonal=True)",
}


def marker_table(rng, ids):
    counts = rng.binomial(2, rng.uniform(0.1, 0.9, 70), (len(ids), 70)) * 1.0
    counts[rng.random(counts.shape) < 0.03] = np.nan
    return pd.DataFrame(counts).add_prefix("m").set_axis(pd.Index(ids, name="id")).reset_index()


def model_of(case):
    study, rng = make_study(6, rows=500), np.random.default_rng(6)
    records = study.records.assign(year=rng.permutation(500) % 70, vet=rng.permutation(500) % 66)
    relatives = {"pedigree": study.pedigree}
    if case == "single-step":
        relatives["markers"] = marker_table(rng, np.arange(100, 151))
    if case == "marker sets":
        relatives = {"marker_sets": {name: marker_table(rng, study.pedigree.id) for name in ("first", "second")}}
    return build_model(read_inputs(MODELS[case], records, **relatives))


@pytest.mark.parametrize(
    ("case", "simulates_records"),
    [
        ("one trait", False),
        *(pytest.param(case, True, marks=pytest.mark.slow) for case in MODELS),
        *(pytest.param(case, False, marks=pytest.mark.slow) for case in ("maternal", "curves", "large factors")),
    ],
)
def test_deviance_and_gradient_are_within_their_noise_and_the_information_is_exact(
    case, simulates_records, monkeypatch
):
    monkeypatch.setattr(matrices, "MOST_UNPACKED", 0)
    model, found, point = model_of(case), [], None
    for engine in ("sparse", "iterative"):
        problem = make_problem(model, engine=engine, sampling=Sampling(1, 0.1, PROBES, simulates_records))
        problem.__dict__["signs"] = {}
        point = point or next(starts(problem)).point
        objective, theta = problem.locate(point, 0.1)
        found.append(evaluate_at(problem, objective, theta + 0.1 * np.random.default_rng(0).normal(size=len(theta))))
    (exact, ours), noise = found, found[1].details.noise
    assert ours.deviance == pytest.approx(exact.deviance, abs=4 * noise.deviances[:PROBES].std() / PROBES**0.5 + 1e-6)
    errors = noise.gradients[:PROBES].std(0) / PROBES**0.5
    np.testing.assert_array_less(abs(ours.terms.gradient - exact.terms.gradient), 4.5 * errors + 1e-6)
    np.testing.assert_array_less(errors, 0.15 * np.sqrt(2 * np.diag(exact.terms.information)))
    scale = np.sqrt(np.outer(*[np.diag(exact.terms.information)] * 2))
    np.testing.assert_allclose(ours.terms.information / scale, exact.terms.information / scale, atol=1e-4)
