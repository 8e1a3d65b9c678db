import jax

from jaxgen.core import compiling


def test_an_option_that_xla_has_dropped_does_not_take_the_others_with_it(monkeypatch):
    tried, jit = [], jax.jit

    def recording(function, compiler_options):
        tried.append(set(compiler_options))
        return jit(function, compiler_options=compiler_options)

    monkeypatch.setattr(jax, "jit", recording)
    monkeypatch.setattr(compiling, "_unknown", set())
    monkeypatch.setattr(compiling, "_SOONEST", compiling._SOONEST | {"xla_no_such_option": 1})
    assert compiling.quick_jit(lambda x: x + 1)(1.0) == 2
    assert "xla_no_such_option" in tried[0] - tried[-1] and "xla_backend_optimization_level" in tried[-1]
