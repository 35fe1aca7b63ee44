import gc
import weakref
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxrot import montecarlo
from jaxrot._compiler.programs import reuse
from jaxrot._compiler.programs.reuse import Program, run_compiled
from tests.helpers import close, tiers

pytestmark = pytest.mark.versions


def apply(program, x):
    return program(x)


def test_a_program_is_reused_only_for_what_computes_the_same():
    def run(factor, table, inner):
        def function(x):
            return lax.fori_loop(0, 2, lambda _, x: inner(factor * x) + table.sum(), x)

        return run_compiled(apply, Program.of(function, 1.0), 1.0)

    table = np.zeros(2)
    close(run(2.0, table, jnp.abs), 4, 0)
    close(run(3.0, table, jnp.abs), 9, 0)
    close(run(3.0, table, jnp.square), 729, 0)
    table[0] = 1
    close(run(3.0, table, jnp.abs), 13, 0)


@pytest.mark.slow
def test_old_programs_and_their_arrays_are_let_go():
    table = jnp.arange(3.0)
    reference = weakref.ref(table)
    for k in range(reuse._MOST_PROGRAMS + 2):
        run_compiled(apply, Program.of(lambda x, k=k, t=table: x + k * t, 1.0), 1.0)
    del table
    gc.collect()
    assert reuse._compiled.cache_info().currsize == reuse._MOST_PROGRAMS
    assert reference() is None


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (x**3, x), lambda x, ct: (3 * x**2 * ct,))


def squared_trace(R):
    """Its mean over all rotations is 1."""
    total = lax.scan(lambda total, x: (total + x, None), 0 * R[0, 0], R.diagonal())[0]
    return jax.checkpoint(jax.nn.relu)(total**2) + cube(total) - total**3


@pytest.mark.parametrize(
    "flag", tiers([None, "jax_scan3", "jax_custom_jvp3", "jax_remat3"], [None])
)
def test_custom_rules_compile_once_under_jaxs_next_defaults_too(flag, compilations, request):
    if flag is not None:
        if flag not in jax.config.values:
            pytest.skip("This JAX has no such flag")
        request.addfinalizer(partial(jax.config.update, flag, jax.config.values[flag]))
        jax.config.update(flag, True)
    key = jax.random.key(0)
    for _ in range(2):
        compilations.clear()
        found = montecarlo.expectation(squared_trace, key, 4096)
    assert compilations == []
    close(found.mean, 1, 4 * float(found.stderr))
