import io
import json
import random
import zipfile

import numpy as np
import pytest

from jaxgen.core.errors import InputError
from jaxgen.results import archive as saved
from tests.results.example import Example, example


@pytest.fixture
def path(tmp_path):
    example(function=len).save(tmp_path / "fit.jaxgen")
    return tmp_path / "fit.jaxgen"


def rewrite(path, edit_index=lambda index: None, array=None):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    index = json.loads(members["result.json"])
    if array is not None:
        members[index["result"]["fields"]["estimates"]["array"]] = array
    edit_index(index)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (members | {"result.json": json.dumps(index)}).items():
            archive.writestr(name, data)


def test_a_result_comes_back_whole(path):
    before, after = example(), saved.load(path)
    assert type(after) is Example and after.function is None
    assert after.to_dict() == before.to_dict() and repr(after) == repr(before)
    assert repr(after.scalars) == repr(before.scalars)
    part = after.parts["kind"][0]
    assert part.basis == before.parts["kind"][0].basis
    assert part.values.dtype == np.int32 and part.values.tolist() == [[0, 1, 2], [3, 4, 5]]


def test_arrays_are_read_only_but_the_callers_own_are_not(path):
    given = np.zeros(3)
    for array in (example(estimates=given).estimates, saved.load(path).parts["kind"][0].values):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1
    assert given.flags.writeable


def test_json_has_the_common_keys_and_null_for_what_does_not_exist():
    printed = json.loads(json.dumps(example().to_dict(), allow_nan=False))
    assert printed["format"] == "jaxgen.test/1" and printed["warnings"] == ["Take care."] and printed["version"]
    assert set(printed["seconds"]) == {"prepare", "compile", "solve"}
    assert printed["estimates"] == [0.1, None, -2.5] and printed["scalars"][4:6] == [None, None]


def test_a_file_cut_short_anywhere_gets_a_plain_message(path):
    whole = path.read_bytes()
    for size in range(1, len(whole), 37):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="cut short or damaged"):
            saved.load(path)


def test_a_flipped_bit_never_gives_other_numbers(path):
    whole, rng, refused = path.read_bytes(), random.Random(0), 0
    for _ in range(400):
        data = bytearray(whole)
        data[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
        path.write_bytes(data)
        try:
            assert saved.load(path).to_dict() == example().to_dict()
        except InputError:
            refused += 1
    assert refused > 200


@pytest.mark.parametrize(
    "edit",
    [
        lambda index: index.update(container=2),
        lambda index: index["result"].update(kind="jaxgen.test/2"),
        lambda index: index["result"]["fields"].update(novelty=1),
    ],
)
def test_a_file_from_a_newer_version_says_so(edit, path):
    rewrite(path, lambda index: (edit(index), index.update(version="9.1")))
    with pytest.raises(InputError, match=r"newer jaxgen \(version '9.1'\).*Upgrade"):
        saved.load(path)


def test_an_earlier_kind_goes_through_its_migration(path, monkeypatch):
    def make_old(index):
        index["result"]["kind"] = "jaxgen.test/0"
        fields = index["result"]["fields"]
        fields["values"] = fields.pop("estimates")
        del fields["converged"]

    rewrite(path, make_old)
    step = {"jaxgen.test/0": lambda fields: ("jaxgen.test/1", {"estimates": fields.pop("values")} | fields)}
    monkeypatch.setattr(saved, "MIGRATIONS", step)
    assert saved.load(path).to_dict() == example().to_dict()


def test_pickled_objects_and_false_sizes_are_refused(path):
    pickled, false_size = io.BytesIO(), io.BytesIO()
    np.save(pickled, np.array([len, None], object), allow_pickle=True)
    np.lib.format.write_array_header_1_0(false_size, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    for array in (pickled, false_size):
        rewrite(path, array=array.getvalue())
        with pytest.raises(InputError, match="damaged"):
            saved.load(path)


@pytest.mark.parametrize(("content", "message"), [("", "empty"), ("id,y\n", "not a saved"), ("{}", "output of --json")])
def test_other_files_are_named_for_what_they_are(content, message, path):
    path.write_text(content)
    with pytest.raises(InputError, match=message):
        saved.load(path)
