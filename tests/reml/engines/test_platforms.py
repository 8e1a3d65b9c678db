"""What jaxgen would do on a GPU: its choices for a stand-in device, and the programs that it would send."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jaxgen import reml
from jaxgen.core import platforms
from jaxgen.reml.columns.batch import fit_column
from jaxgen.reml.covariance.partition import partition_of_model
from jaxgen.reml.estimation.problem import covariances_at, make_problem
from jaxgen.reml.resampling import refit
from jaxgen.reml.specification.build import build_model
from jaxgen.reml.specification.inputs import read_inputs
from jaxgen.runner.chunks import plan_chunks
from tests.lowering import assert_batched_on_a_gpu, lowered
from tests.reml.oracle import make_study


@pytest.fixture
def gpus(monkeypatch):
    def have(count=1, gibibytes=16):
        card = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gibibytes * 2**30})
        monkeypatch.setattr(platforms, "local_devices", lambda: [card] * count)

    return have


def test_a_batch_is_as_wide_as_the_count_and_the_memory_allow(gpus):
    gpus()
    assert [plan_chunks(2**15, 1, count).batch for count in (0, 1, 199, 256, 1000, 10**6)] == [
        1,
        1,
        256,
        256,
        1024,
        16384,
    ]
    assert plan_chunks(2**26, None, 1000).batch == 64
    gpus(4)
    assert plan_chunks(2**15, None, 199).batch == 64


def test_the_platform_chooses_the_engine(gpus):
    truth = {"genetic(animal)": np.eye(2), "residual": np.eye(2)}

    def chosen(sires, fits=1):
        study = reml.simulate(truth, generations=3, sires=sires, dams=4, offspring=4, missing=0.1)
        model = build_model(read_inputs(study.formula, study.records, pedigree=study.pedigree))
        return make_problem(model, fits=fits).prepared.name

    assert chosen(16) == "sparse"
    gpus()
    # One small fit would wait on the launches of the sparse passes. Many share them, and a large one outweighs them.
    assert (chosen(16), chosen(16, fits=10_000), chosen(300)) == ("dense", "sparse", "sparse")


@pytest.mark.parametrize(
    ("engine", "formula", "kind", "call"),
    [
        ("spectral", "a + b + c ~ genetic(animal)", "Spectral", "syevd"),
        ("dense", "a + b ~ genetic(animal) + iid(pen)", "Marginal", "potrf"),
        ("sparse", "a + b ~ genetic(animal, rank=1)", "Equations", "potrf"),
    ],
)
def test_refits_lower_to_batched_calls_with_no_loop_over_replicates(gpus, engine, formula, kind, call):
    study, keys = make_study(1, animals=40, rows=60, traits=3, missing=0), jax.random.split(jax.random.key(0), 37)
    model = build_model(read_inputs(formula, study.records, pedigree=study.pedigree))
    problem = make_problem(model, engine=engine, simulating=True)
    points = refit.other_points(problem, 2)
    assert type(problem.engine).__name__ == kind
    gpus()
    args = refit.make_refitter(problem, points, 1), covariances_at(problem, points[0]), partition_of_model(model)

    def replicate(key, refitter, truth, partition):
        return fit_column(refitter.objective.engine.simulate(key, truth), refitter, partition)

    assert 37 in assert_batched_on_a_gpu(replicate, keys, *args).batches(call)
    if engine == "spectral":
        on_cpu = lowered(jax.vmap(replicate, (0, None, None, None)), keys, *args, platform="cpu")
        assert on_cpu.batches("lapack") == {1}
