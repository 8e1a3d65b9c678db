import gzip
import sys
from pathlib import Path

import pytest

from jaxgen.core.errors import InputError
from jaxgen.core.limits import LIMITS, check_limit, check_memory, limit
from jaxgen.io.tables import read_chunks, read_table
from jaxgen.results.archive import load
from tests.cli import run_python
from tests.results.example import example


@pytest.mark.parametrize("name", LIMITS)
def test_a_limit_is_named_documented_and_can_be_raised(name, monkeypatch):
    largest, variable = limit(name), "JAXGEN_LIMIT_" + name.upper().replace(" ", "_")
    check_limit(name, largest)
    with pytest.raises(InputError, match=f"limit on {name}, {largest:,}.*{variable}"):
        check_limit(name, largest + 1)
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text()
    assert any(f"{largest:,}" in line and variable in line for line in page.splitlines())
    monkeypatch.setenv(variable, str(largest + 1))
    check_limit(name, largest + 1)


def test_too_little_memory_says_how_much_and_the_way_on(monkeypatch):
    monkeypatch.setenv("JAXGEN_MEMORY_GIB", "2")
    check_memory(2**30, "the equations", "Lower the rank.")
    with pytest.raises(InputError, match=r"the equations: about 3.0 GiB needed, 2.0 GiB available. Lower the rank"):
        check_memory(3 * 2**30, "the equations", "Lower the rank.")


def test_files_that_unpack_past_the_limit_are_refused(tmp_path, monkeypatch):
    (table := tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 1_000_000))
    example(warnings=("a" * 2_000_000,)).save(result := tmp_path / "a.jaxgen")
    monkeypatch.setenv("JAXGEN_LIMIT_UNPACKED_SIZE", "1000000")
    for attempt in (lambda: read_table(table), lambda: list(read_chunks(table)), lambda: load(result)):
        with pytest.raises(InputError, match="limit on unpacked size"):
            attempt()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these caps")
def test_outsize_files_are_refused_under_a_cap_on_memory_and_time(tmp_path):
    (tmp_path / "huge.gz").write_bytes(gzip.compress(b"1,2\n" * 2**22) * 400)
    (tmp_path / "one_line.gz").write_bytes(gzip.compress(b"1" * 2**24) * 400)
    (tmp_path / "ragged.csv").write_text(",".join(f"c{n}" for n in range(20_000)) + "\n" + "1,2\n" * 100_000)
    code = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
from jaxgen.io.tables import InputError, read_table
for path in sys.argv[1:]:
    try:
        read_table(path)
    except InputError as error:
        print(error)
"""
    status, out, _ = run_python(code, *sorted(tmp_path.iterdir()))
    assert status == 0
    assert [line.startswith("Not enough memory") for line in out.splitlines()] == [True] * 3
