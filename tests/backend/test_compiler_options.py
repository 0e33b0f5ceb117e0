import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from mrmm_jax.backend import compilation
from tests.compiling import as_fit_compiles

NAMES = "exp expm1 exp2 log log1p sqrt cbrt sin cos tan sinh cosh tanh arcsinh arctanh"
SPECIAL = [
    (lax.erf, special.erf),
    (lax.erfc, special.erfc),
    (lax.erf_inv, special.erfinv),
    (lax.lgamma, special.gammaln),
    (lax.digamma, special.digamma),
    (lax.bessel_i0e, special.i0e),
    (lax.logistic, special.expit),
    (lax.rsqrt, lambda x: x**-0.5),
    (lambda x: x**x, lambda x: x**x),
]


@pytest.mark.smoke
@pytest.mark.parametrize("names", [NAMES, "arcsin", "arccos", "arctan"])
@pytest.mark.parametrize("is_long", [False, True])
def test_elementary_functions_are_right_under_our_options(names, is_long):
    pairs = [(getattr(jnp, name), getattr(np, name)) for name in names.split()]
    pairs += SPECIAL * (names == NAMES)
    x = np.linspace(0.01, 0.95, 512, dtype=np.float32)
    results = as_fit_compiles(lambda x: [ours(x) for ours, _ in pairs], is_long=is_long)(x)
    for result, (_, exact) in zip(results, pairs, strict=True):
        np.testing.assert_allclose(result, exact(x.astype(float)), rtol=2e-5, atol=2e-6)


@pytest.mark.smoke
def test_an_option_that_xla_does_not_know_is_dropped_and_the_others_are_kept(monkeypatch):
    options = compilation._compiler_options("cpu")
    monkeypatch.setattr(compilation, "_compiler_options", lambda _: options | {"xla_renamed": ""})
    lowered, given = jax.jit(jnp.sin).lower(1.0), []

    class Watched:
        as_text = lowered.as_text

        def compile(self, options):
            given.append(options)
            return lowered.compile(options)

    assert compilation.compiled(Watched(), "cpu")(1.0) == pytest.approx(np.sin(1))
    assert [each.keys() for each in given] == [options.keys() | {"xla_cpu_prefer_vector_width"}]
