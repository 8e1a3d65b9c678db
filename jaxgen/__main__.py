"""`python -m jaxgen` is the `jaxgen` command."""

import sys

from jaxgen.cli.main import main, whole_process

if __name__ == "__main__":
    # A profiler, or any program that uses runpy, goes on afterwards.
    (whole_process if vars(sys.modules["__main__"]) is globals() else main)()
