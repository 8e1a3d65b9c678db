import functools

import jax
import numpy as np
import pytest

from jaxgen.core.tracing import descriptions, traces
from jaxgen.numerics import small
from jaxgen.numerics.optimise import newton
from jaxgen.reml.covariance.structures import FactorAnalytic

A = np.array([[2.0, 0.5], [0.5, 1.0]])


@pytest.fixture
def folder(tmp_path):
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path / traces.FOLDER
    jax.config.update("jax_compilation_cache_dir", before)


def run(function, *args):
    """Return the result of a new `jit`, as another process would have it, and how often the function was traced."""
    calls = []

    def counted(*args):
        calls.append(1)
        return function(*args)

    return jax.device_get(jax.jit(traces.kept(counted, function))(*args)), len(calls)


def test_a_program_is_traced_once_and_keeps_its_named_tuples(folder):
    terms = newton.Derivatives(np.float64(1), np.ones(2), A, 0 * A)
    args = newton.begin(np.zeros(2)), terms, np.ones(2, bool), 1e-9, 10
    (first, traced), (second, again) = (run(newton.advance, *args) for _ in range(2))
    assert (traced, again, type(second.best)) == (1, 0, newton.Minimum)
    jax.tree.map(np.testing.assert_array_equal, second, first)
    np.testing.assert_allclose(second.trial, -np.linalg.solve(A + 0.002 * np.eye(2), np.ones(2)))


def test_another_shape_setting_version_or_static_value_is_traced_again(folder, monkeypatch):
    assert [run(small.logdet, a)[1] for a in (A, 2 * A, A[None], A.astype(np.float32))] == [1, 0, 1, 1]
    with jax.default_matmul_precision("highest"):
        assert run(small.logdet, A)[1] == 1
    floors = [run(functools.partial(small.eliminate, floor=floor), A)[0][0][0, 0] for floor in (4.0, 16.0)]
    assert floors == [0.5, 0.25]
    monkeypatch.setattr(traces, "_source", lambda: "a later release")
    assert run(small.logdet, A)[1] == 1
    assert descriptions.describe(FactorAnalytic(3, 1)) != descriptions.describe(FactorAnalytic(3, 2))


@pytest.mark.parametrize("damage", ["empty", "cut", "one byte", "another's"])
def test_a_damaged_entry_is_made_again_in_silence(folder, damage, recwarn, capfd):
    run(small.cholesky, A)
    (other,) = folder.iterdir()
    run(small.logdet, A)
    (entry,) = set(folder.iterdir()) - {other}
    whole = entry.read_bytes()
    changed = whole[:-90] + bytes([whole[-90] ^ 1]) + whole[-89:]
    entry.write_bytes({"empty": b"", "cut": whole[:-9], "one byte": changed, "another's": other.read_bytes()}[damage])
    (value, traced), (_, again) = run(small.logdet, A), run(small.logdet, A)
    assert (value, traced, again) == (pytest.approx(np.log(1.75)), 1, 0)
    assert not recwarn.list and capfd.readouterr() == ("", "")


def test_a_function_of_the_users_is_never_stored(folder):
    for scale in (2.0, 3.0):
        assert run(lambda x, scale=scale: scale * x, 1.0) == (scale, 1)
    assert not folder.exists()
    with pytest.raises(descriptions.Undescribed):
        descriptions.from_outline(["os:system", 0])


def test_a_folder_that_cannot_be_written_and_a_changed_source_cost_only_time(folder, monkeypatch):
    folder.write_text("a file")
    assert [run(small.logdet, A) for _ in range(2)] == [(pytest.approx(np.log(1.75)), 1)] * 2
    monkeypatch.setattr(traces, "_LOADED", 0.0)
    assert traces._source.__wrapped__() is None


def test_the_entries_longest_unused_make_room(folder, monkeypatch):
    run(small.logdet, A)
    monkeypatch.setattr(traces, "MOST_BYTES", 2.5 * next(folder.iterdir()).stat().st_size)
    for count in range(1, 5):
        run(small.logdet, np.stack([A] * count))
        assert run(small.logdet, A)[1] == 0
    assert len(list(folder.iterdir())) == 2
