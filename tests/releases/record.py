"""`python -m tests.releases.record RELEASE` writes down what the installed jaxgen promises. It replaces no record."""

import json
import sys
import tempfile
from pathlib import Path

import jax

from tests.releases import commands, interface

FOLDER = Path(__file__).with_name("promised")


def main(release):
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder:
        record = {"library": interface.library(), "flags": interface.flags(), "outputs": commands.keys(folder)}
    # One line for each name, so that two records can be compared by eye.
    parts = {part: [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in items.items()] for part, items in record.items()}
    with open(FOLDER / f"{release}.json", "x") as file:
        file.write("{" + ",\n".join(f'"{part}": {{\n' + ",\n".join(rows) + "}" for part, rows in parts.items()) + "}\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
