import json
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgen.core import progress
from jaxgen.core.errors import InputError
from jaxgen.numerics import dense
from jaxgen.runner import chunks
from jaxgen.runner.replicates import run_batched, run_replicates
from tests.lowering import lowered
from tests.runner.jobs import walk


def run(count=100, **options):
    return run_replicates(walk, count, **{"seed": 5, "args": (0.1,), "batch": 8} | options)


def assert_same(found, expected):
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), found, expected)


def scaled(item, factor):
    return item["x"] * factor + item["n"]


@pytest.fixture
def started(monkeypatch):
    """The ranges of items that were sent to the devices."""
    ranges, start = [], chunks.Chunks.start
    monkeypatch.setattr(chunks.Chunks, "start", lambda self, *rows: ranges.append(rows) or start(self, *rows))
    return ranges


@pytest.mark.parametrize("batch", [1, 8])
def test_a_batch_equals_the_same_calls_one_by_one(batch):
    found, one = run(21, batch=batch), jax.jit(walk)
    for index in range(21):
        expected = one(jax.random.fold_in(jax.random.key(5), index), 0.1)
        np.testing.assert_allclose(found["end"][index], expected["end"], rtol=1e-12)
        assert (found["steps"][index], found["far"][index]) == (expected["steps"], expected["far"])
    assert type(found["end"]) is np.ndarray


@pytest.mark.parametrize("chunk", [1, 7, 8, 100, 10**6])
def test_the_chunk_size_changes_no_bit(chunk):
    assert_same(run(chunk=chunk), run())


def test_a_longer_run_starts_with_a_shorter_one():
    long = run(3000)
    for count in (0, 1, 257):
        assert_same(run(count), jax.tree.map(lambda leaf, count=count: leaf[:count], long))


def test_a_key_serves_as_the_seed():
    assert_same(run(seed=jax.random.key(2**40 + 5)), run(seed=2**40 + 5))
    assert not np.array_equal(run(seed=2**40 + 5)["end"], run(seed=5)["end"])


def test_one_trace_serves_every_count_seed_and_argument():
    traces = []

    def counted(key, step):
        traces.append(step)
        return jax.random.uniform(key) * step

    for count in (1, 300, 20_000):
        run_replicates(counted, count, seed=count, args=(float(count),), chunk=count)
    assert len(traces) == 1


def test_items_may_be_a_pytree():
    items = {"x": np.arange(600.0).reshape(300, 2), "n": np.arange(300)}
    np.testing.assert_array_equal(run_batched(scaled, items, args=(2.0,)), 2 * items["x"] + items["n"][:, None])
    with pytest.raises(InputError, match="common leading axis"):
        run_batched(scaled, {"x": np.zeros(3), "n": np.zeros(4)}, args=(2.0,))


def test_failed_replicates_keep_their_rows():
    found = run_batched(jnp.sqrt, np.array([4.0, -1.0, 9.0]))
    np.testing.assert_array_equal(found, [2, np.nan, 3])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"count": -1}, "replicates"), ({"count": 2.5}, "replicates"), ({"seed": -1}, "seed"), ({"chunk": 0}, "chunk")],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        run(**options)


def test_batches_are_sized_to_memory(monkeypatch):
    assert chunks.plan_chunks(2**10, None).batch == 256
    assert chunks.plan_chunks(2**30, None).batch == 1
    monkeypatch.setenv("JAXGEN_MEMORY_GIB", "1")
    layout = chunks.plan_chunks(2**27, 64)
    assert layout.batch * len(layout.devices) == 4
    with pytest.raises(InputError, match="Not enough memory for one replicate"):
        run(bytes_each=2**31)


def test_the_host_holds_little_besides_the_results():
    run(batch=256)
    tracemalloc.start()
    found = run(300_000, batch=256)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * sum(leaf.nbytes for leaf in found.values()) + 2**20


def test_a_chunk_for_cuda_loops_over_its_batches_alone():
    layout = chunks.plan_chunks(2**20, 8)
    program = chunks.chunk_program(lambda a: dense.cholesky(a), chunks.ChunkPlan(layout.devices[:1], 8, 4))
    found = lowered(program, np.ones(1, np.int32), np.zeros((32, 5, 5)), ())
    assert (found.loops, found.batches("potrf")) == (1, {8})


def test_a_checkpoint_resumes_and_extends(tmp_path, started):
    expected, folder = run(), tmp_path / "run"
    run(60, chunk=20, checkpoint=folder)
    (folder / "20-40.npz").write_bytes((folder / "20-40.npz").read_bytes()[:100])
    started.clear()
    assert_same(run(chunk=20, checkpoint=folder), expected)
    assert started == [(0, 0), (0, 8), (20, 40), (60, 80), (80, 100)]  # the shapes, a spot check, then the gaps


def test_ctrl_c_saves_what_is_finished(tmp_path, monkeypatch, started):
    def interrupt(bar, n, note=""):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(progress.Bar, "advance", interrupt)
        run(checkpoint=tmp_path)
    first = started[1]
    assert (tmp_path / f"{first[0]}-{first[1]}.npz").exists()
    assert_same(run(checkpoint=tmp_path), run())


def test_a_checkpoint_of_another_job_is_refused_and_kept(tmp_path):
    def shifted(key, step):
        return jax.tree.map(lambda leaf: leaf + (leaf.dtype == float), walk(key, step))

    run(checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for other in (
        lambda: run(checkpoint=tmp_path, seed=6),
        lambda: run(checkpoint=tmp_path, args=(0.1000001,)),
        lambda: run_replicates(shifted, 100, seed=5, args=(0.1,), checkpoint=tmp_path),
    ):
        with pytest.raises(InputError, match="another job"):
            other()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    run(checkpoint=tmp_path, args=(np.nextafter(0.1, 1).item(),))  # Another machine's rounding is the same job.


def as_first_release(folder):
    job = json.loads((folder / "job.json").read_text())
    del job["repeatable"]
    (folder / "job.json").write_text(json.dumps(job))


def test_other_draws_of_the_first_release_are_kept_unless_they_are_paired(tmp_path):
    def shifted(key, step):
        return jax.tree.map(lambda leaf: leaf + (leaf.dtype == float), walk(key, step))

    then = run_replicates(shifted, 60, seed=5, args=(0.1,), checkpoint=tmp_path)
    as_first_release(tmp_path)
    for options in ({"paired": True}, {"seed": 6}, {"args": (0.1001,)}):
        with pytest.raises(InputError, match="another job"):
            run(checkpoint=tmp_path, **options)
    with pytest.warns(UserWarning, match="earlier jaxgen"):
        resumed = run(checkpoint=tmp_path)
    assert_same(resumed, jax.tree.map(lambda old, new: np.concatenate([old, new[60:]]), then, run()))


def test_a_first_release_checkpoint_without_draws_must_repeat(tmp_path):
    items = np.linspace(1, 2, 50)
    run_batched(jnp.sqrt, items, checkpoint=tmp_path)
    as_first_release(tmp_path)
    with pytest.raises(InputError, match="another job"):
        run_batched(jnp.log, items, checkpoint=tmp_path)


def test_one_changed_item_makes_another_job(tmp_path):
    items = np.linspace(1, 2, 5000)
    run_batched(jnp.sqrt, items, checkpoint=tmp_path)
    items[4000] += 1e-4
    with pytest.raises(InputError, match="another job"):
        run_batched(jnp.sqrt, items, checkpoint=tmp_path)


def test_other_files_are_never_taken_for_a_checkpoint(tmp_path):
    (tmp_path / "records.csv").write_text("id\n1\n")
    for path in (tmp_path, tmp_path / "records.csv"):
        with pytest.raises(InputError, match="not a jaxgen checkpoint"):
            run(checkpoint=path)
    with pytest.raises(InputError, match="cannot be written"):
        run(checkpoint=tmp_path / "absent" / "run")
    assert [path.name for path in tmp_path.iterdir()] == ["records.csv"]


def test_a_pickle_in_a_checkpoint_is_not_loaded(tmp_path):
    expected = run(8, checkpoint=tmp_path)
    np.savez(tmp_path / "0-8.npz", *[np.array([{}] * 8)] * 3)
    assert_same(run(8, checkpoint=tmp_path), expected)


def test_a_full_disk_costs_only_the_checkpoint(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.warns(UserWarning, match="No space left"):
        assert_same(run(checkpoint=tmp_path), run())
    assert [path.name for path in tmp_path.iterdir()] == ["job.json"]


def test_progress_shows_only_for_a_long_job_and_only_on_stderr(capsys, monkeypatch):
    run()
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    run(chunk=40, description="Walking")
    out, err = capsys.readouterr()
    assert out == "" and err.startswith("Walking: 40 of 100 after") and "left" in err
    with progress.show_progress(False):
        run()
    with progress.progress("Outer"):
        run()
    assert capsys.readouterr() == ("", "")


def test_a_terminal_gets_a_bar_whose_labels_stay_text(capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    with progress.progress("[/bold]", 10) as bar:
        bar.advance(5, note="half")
    err = capsys.readouterr().err
    assert "[/bold]" in err and "5 of 10" in err
