"""The contract of docs/numerics.md, point by point, for every row."""

import ast
import importlib
import inspect
import pickle
import pkgutil
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrot
from tests.contract.common import (
    assert_close_in_eps,
    is_the_same,
    real_outputs,
    rotation_blocks,
    value_and_gradient,
)
from tests.contract.inputs import BATCH
from tests.contract.rows import BY_NAME, CONSTRUCTORS, ROWS, TESTED_APART, Row, cases
from tests.contract.steps import NO_STEP, STEPS
from tests.contract.units import takes_any_origin, takes_any_scale
from tests.helpers import ROOT, assert_finite, assert_portable, close, in_a_local_x64_block, strict


def public_names():
    modules = [m.name for m in pkgutil.iter_modules(jaxrot.__path__) if m.name[0] != "_"]
    assert sorted(modules) == sorted(jaxrot.__all__)
    return {
        f"{module}.{name}"
        for module in modules
        for name in importlib.import_module(f"jaxrot.{module}").__all__
    }


def uses(path, name):
    """Whether the file's code refers to that very object, as a comment or an import does not."""
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    imported = {
        alias.asname or alias.name: f"{node.module}.{alias.name}"
        for node in nodes
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    written = (ast.unparse(x) for x in nodes if isinstance(x, ast.Name | ast.Attribute))
    parts = (text.partition(".") for text in written)
    return f"jaxrot.{name}" in {imported.get(head, head) + dot + rest for head, dot, rest in parts}


def test_every_public_name_has_a_row():
    assert public_names() == {row.name for row in ROWS} | set(CONSTRUCTORS) | set(TESTED_APART)
    assert [name for name, path in TESTED_APART.items() if not uses(ROOT / path, name)] == []


def test_a_mention_is_no_use(tmp_path):
    (path := tmp_path / "test_it.py").write_text(
        "from jaxrot import factorgraph, posegraph as graphs\n"
        "from jaxrot.optim import grad, least_squares\n"
        "# factorgraph.cost\n"
        "graphs.solve(factorgraph.joint_covariance, jax.value_and_grad, grad)\n"
    )
    assert all(uses(path, x) for x in ("posegraph.solve", "optim.grad"))
    unused = "factorgraph.cost factorgraph.solve factorgraph.covariance optim.least_squares"
    assert not any(uses(path, x) for x in [*unused.split(), "optim.value_and_grad"])


@pytest.mark.parametrize("module", jaxrot.__all__)
def test_nothing_defined_in_a_public_module_is_public_by_accident(module):
    module = getattr(jaxrot, module)
    defined = {
        name
        for name, value in vars(module).items()
        if name[0] != "_" and getattr(value, "__module__", "").startswith(module.__name__)
    }
    assert defined <= set(module.__all__)


@pytest.mark.parametrize("row", cases())
def test_contract(row):
    """One test for each row, so that its points share compiled code."""
    with strict(), jax.enable_x64(True):  # Which also shows that float32 is never widened.
        keeps_its_signature(row)
        keeps_dtypes(row)
    with strict():
        works_in_a_local_x64_block(row)
        is_tested_for_drift(row)
        states_its_shapes(row)
        takes_lists(row)
        takes_any_scale(row)
        takes_any_origin(row)
        broadcasts(row)
        assert_portable(lambda *x: value_and_gradient(row, *x), row.inputs(np.float32), row.library)
        refuses_bad_arrays(row)
        keeps_nan_in_its_item(row)


def keeps_its_signature(row):
    function = row.function
    assert function.__name__ == row.name.split(".")[1]
    assert function.__doc__
    assert pickle.loads(pickle.dumps(function)) is function
    signature = inspect.signature(function)
    assert all(p.annotation is not p.empty for p in signature.parameters.values())
    jaxpr = jax.make_jaxpr(row.one)(*(x[0] for x in row.inputs(np.float64)))
    assert [equation.primitive.name for equation in jaxpr.eqns] == ["jit"]


def fits(stated, shape):
    """Against text such as "(..., count, 3)". A size that is no plain number may be anything."""
    sizes = stated[1:-1].rstrip(",").split(", ")
    spelled = {"...": r"(\d+,)?", "*element": r"(\d+,){1,2}"}
    pattern = "".join(spelled.get(x, f"{x}," if x.isdecimal() else r"\d+,") for x in sizes)
    return re.fullmatch(pattern, "".join(f"{n}," for n in shape))


def states_its_shapes(row):
    before, after = re.search(r"Shapes: `(.*) → (.*)`", row.function.__doc__).groups()
    shape = r"\((?:[^()]|\([^()]*\))*\)"
    stated = dict(re.findall(rf"(\w+) ({shape})", before))
    assert stated.keys() <= inspect.signature(row.function).parameters.keys()
    inputs = dict(zip(row.arrays, row.inputs(np.float32), strict=True))
    pairs = [(stated[name], x) for name, x in inputs.items() if name in stated]
    pairs += zip(re.findall(shape, after), jax.tree.leaves(row(*inputs.values())), strict=True)
    # A function that gives leading axes its own meaning gets them from `vmap` here.
    shapes = [(text, x.shape[not row.batched :]) for text, x in pairs]
    assert [x for x in shapes if not fits(*x)] == []


def works_in_a_local_x64_block(row):
    results = jax.tree.leaves(in_a_local_x64_block(row, *row.inputs(np.float64)).out_info)
    assert not any(y.dtype in (np.float32, np.complex64) for y in results)


def is_tested_for_drift(row):
    if rotation_blocks(row(*row.inputs(np.float32))):
        assert row.name in STEPS or re.match(NO_STEP, row.name)


def test_the_trials_find_the_units_and_the_origin():
    row = BY_NAME["se3.minus"]
    assert takes_any_scale(row) == 1  # Both translations together.
    assert takes_any_origin(row) == 3 + 3 + 6  # The turn ignores either, and the twist both.


def keeps_dtypes(row):
    def result_dtypes(*arrays):
        leaves = jax.tree.leaves(jax.eval_shape(row, *arrays))
        assert not any(y.weak_type for y in leaves)
        return {y.dtype for y in leaves if jnp.issubdtype(y.dtype, jnp.floating)}

    arrays = row.inputs(np.float64)
    if np.iscomplexobj(arrays[0]):
        assert result_dtypes(arrays[0].astype(np.complex64)) == {np.dtype(np.float32)}
        return
    for dtype in jnp.bfloat16, np.float32, np.float64:
        assert result_dtypes(*row.inputs(dtype)) <= {np.dtype(dtype)}
    assert result_dtypes(*row.inputs(np.int32)) <= {np.dtype(float)}
    half = str(jax.make_jaxpr(row)(*row.inputs(jnp.bfloat16)))
    assert not re.search(r"bf16\[[\d,]*\] = (add|sub|mul|div|dot_general)\b", half)


def takes_lists(row):
    if row.batched:
        arrays = row.inputs(np.float64)
        with jax.numpy_dtype_promotion("standard"):
            assert_close_in_eps(row(*[x.tolist() for x in arrays]), row(*arrays), 0)


def broadcasts(row):
    if not row.batched:
        return
    arrays = row.inputs(np.float32)
    items = [y.shape[1:] for y in jax.tree.leaves(jax.eval_shape(row, *arrays))]
    for first, others in [((), ()), ((0,), (1,)), ((2, 1), (3,))]:
        batches = [first, *[others] * (len(arrays) - 1)]
        specs = [
            jax.ShapeDtypeStruct(batch + x.shape[1:], x.dtype)
            for batch, x in zip(batches, arrays, strict=True)
        ]
        shapes = [y.shape for y in jax.tree.leaves(jax.eval_shape(row, *specs))]
        assert shapes == [np.broadcast_shapes(*batches) + item for item in items]
    if len(arrays) > 1:  # Every first argument with every other, against the pairs side by side.
        table = row(arrays[0][:2, None], *(x[:3] for x in arrays[1:]))
        for k in 0, 1:
            expected = row(np.repeat(arrays[0][k : k + 1], BATCH, axis=0), *arrays[1:])
            pairs = zip(*map(jax.tree.leaves, (table, expected)), strict=True)
            is_the_same(
                row, *zip(*((np.asarray(a)[k], np.asarray(b)[:3]) for a, b in pairs), strict=True)
            )


def refuses_bad_arrays(row):
    arrays = [x if row.batched else x[0] for x in row.inputs(np.float32)]
    for k, (name, x) in enumerate(zip(row.arrays, arrays, strict=True)):

        def call(bad, k=k):
            return jax.eval_shape(row.one, *arrays[:k], bad, *arrays[k + 1 :])

        if not np.iscomplexobj(x):
            with pytest.raises(TypeError, match=rf"^{row.name}: `{name}` must.*complex64"):
                call(x.astype(np.complex64))
        if x.ndim > row.batched and name not in row.any_shape:
            with pytest.raises(ValueError, match=rf"^{row.name}: `\w+` must have .*got \("):
                call(np.zeros((*x.shape[:-1], x.shape[-1] + 1), x.dtype))
        if row.batched and k > 0:
            with pytest.raises(ValueError, match=rf"^{row.name}: `{name}` must .*broadcast"):
                call(x[:-1])


def keeps_nan_in_its_item(row):
    """Spoil each entry in turn, in the even items. The odd ones must not notice."""
    arrays = row.inputs(np.float32)
    clean = row(*arrays)
    for k, x in enumerate(arrays):
        size = x[0].size
        # An infinite weight has a meaning.
        for bad in [np.nan, -np.inf] + [np.inf] * (list(row.arrays)[k] != "weights"):
            for start in range(0, size, BATCH // 2):
                spoiled = x.reshape(BATCH, size).copy()
                spoiled[range(0, BATCH, 2), (start + np.arange(BATCH // 2)) % size] = bad
                result = row(*arrays[:k], spoiled.reshape(x.shape), *arrays[k + 1 :])
                for y, y_clean in zip(*map(jax.tree.leaves, (result, clean)), strict=True):
                    np.testing.assert_array_equal(np.asarray(y)[1::2], np.asarray(y_clean)[1::2])
                values = real_outputs(result)
                plausible = result if values is None else np.isfinite(values).all(axis=1)
                assert not np.asarray(plausible)[::2].any(), f"argument {k} hid {bad}"


@pytest.mark.slow
@pytest.mark.parametrize("name", CONSTRUCTORS)
@pytest.mark.x64
def test_constructor(name):
    row = Row(name, {}, CONSTRUCTORS[name])

    def make(**options):
        return row.function(**row.options, **options)

    with strict():
        for dtype in jnp.float16, jnp.bfloat16, np.float32, np.float64:
            assert jax.eval_shape(lambda dtype=dtype: make(dtype=dtype)).dtype == dtype
        with jax.debug_nans(True), jax.disable_jit():
            assert_finite(make(dtype=np.float32))
    assert jax.eval_shape(make).dtype == np.float64
    with jax.enable_x64(False):
        assert jax.eval_shape(make).dtype == np.float32
    in_a_local_x64_block(make)
    assert_portable(lambda: make(dtype=np.float32), [])
    with pytest.raises(TypeError, match=rf"^{name}: `dtype` must.*int32"):
        make(dtype=np.int32)
    if "shape" in inspect.signature(row.function).parameters:
        item = jax.eval_shape(make).shape
        spec = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), np.float32)
        exported = jax.export.export(jax.jit(lambda x: make(shape=x.shape)))(spec)
        close(exported.call(np.zeros(2, np.float32)), make(shape=2), 1e-15)
        with pytest.raises(ValueError, match=rf"^{name}: `result` must be within the limit"):
            make(shape=(10**6, 10**6))
        assert make(shape=[2, 0]).shape == (2, 0, *item)
        assert jax.eval_shape(lambda: make(shape=3)).shape == (3, *item)
        with pytest.raises(ValueError, match=rf"^{name}: `shape` must be at least 0, got -1"):
            make(shape=(-1,))
