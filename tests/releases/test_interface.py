"""A program written against a release keeps working. Each file in `promised/` was recorded by a release itself."""

import json

import pytest

from jaxgen.cli.main import COMMANDS
from tests.releases import commands, interface
from tests.releases.record import FOLDER

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(FOLDER.glob("*.json"))}


@pytest.mark.parametrize("release", RELEASES)
def test_names_arguments_and_attributes_stay(release):
    assert interface.breaks(RELEASES[release]["library"], interface.library()) == []


@pytest.mark.parametrize("release", RELEASES)
def test_commands_and_flags_stay(release):
    assert interface.breaks(RELEASES[release]["flags"], interface.flags()) == []


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_json_keys_and_csv_columns_stay(tmp_path):
    now = commands.keys(tmp_path)
    for release, record in RELEASES.items():
        lost = {line: sorted(set(keys) - set(now[line])) for line, keys in record["outputs"].items()}
        assert {line: keys for line, keys in lost.items() if keys} == {}, release


def test_every_command_that_prints_json_is_run():
    assert {line.split()[0] for line in commands.LINES} == COMMANDS.keys() - {"plot"}


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda data, level=0.95, *, seed=0, starts=1: None, False),
        (lambda data=None, level=0.95, *, seed=0, **more: None, False),
        (lambda records, level=0.95, *, seed=0: None, True),
        (lambda data, level=0.9, *, seed=0: None, True),
        (lambda data, *, level=0.95, seed=0: None, True),
        (lambda data, ages=None, level=0.95, *, seed=0: None, True),
        (lambda data, level=0.95, *, seed=0, starts: None, True),
        (lambda data, level=0.95: None, True),
    ],
)
def test_the_guard_tells_an_addition_from_a_break(changed, broken):
    then = {"fit": interface.arguments(lambda data, level=0.95, *, seed=0: None)}
    assert bool(interface.breaks(then, {"fit": interface.arguments(changed)})) == broken
    assert interface.breaks(then, {}) == ["fit is gone"]
