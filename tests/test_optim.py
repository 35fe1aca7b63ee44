import gc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

from jaxrot import fit, losses, optim, quat, se2, se3, so2, so3, son
from jaxrot.optim import Solution, least_squares, on_manifold
from tests.helpers import (
    assert_portable,
    assert_rotation,
    close,
    finite_differences,
    float32_only,
    matrices,
    strict,
    tiers,
    with_jacobian,
)

GROUPS = {"R": so3, "q": quat, "poses": (se2, se3), "turn": so2, "Q": son, "rest": None}


def mixed(scale, dtype):
    rng = np.random.default_rng(0)

    def tangent(*shape):
        return (scale * rng.uniform(-1, 1, shape)).astype(dtype)

    return {
        "R": so3.exp(tangent(2, 3)),
        "q": quat.exp(tangent(3)),
        "poses": (se2.exp(tangent(3)), se3.exp(tangent(6))),
        "turn": so2.exp(tangent(1)),
        "Q": son.exp(son.hat(tangent(6))),
        "rest": {"a": tangent(2), "b": tangent()},
    }


def train(optimizer, loss, params, steps):
    def step(k, carry):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params, k), state, params)
        return optax.apply_updates(params, updates), state

    return jax.jit(lambda p: jax.lax.fori_loop(0, steps, step, (p, optimizer.init(p))))(params)


def squared_distance(a, b):
    return optax.tree.norm(optax.tree.sub(a, b), squared=True)


@float32_only
@pytest.mark.slow
def test_adam_with_clipping_and_a_schedule_reaches_a_mixed_target(dtype):
    target, schedule = mixed(0.7, dtype), optax.cosine_decay_schedule(0.05, 600)
    optimizer = on_manifold(optax.chain(optax.clip_by_global_norm(1), optax.adam(schedule)), GROUPS)
    params, state = train(optimizer, lambda p, _: squared_distance(p, target), mixed(0, dtype), 600)
    close(params, target, 1e-5)
    assert {x.dtype for x in jax.tree.leaves(params)} == {np.dtype(dtype)}
    momentum = optax.tree.get(state, "mu")
    assert (momentum["R"].shape, momentum["poses"][1].shape, momentum["Q"].shape) == (
        (2, 3),
        (6,),
        (6,),
    )


@pytest.mark.optimised
@pytest.mark.slow
def test_parameters_stay_valid_over_a_hundred_thousand_float32_steps():
    def restless(params, k):
        return sum(
            jnp.sum(x * jnp.sin(k * (1 + jnp.arange(x.size))).astype(x.dtype).reshape(x.shape))
            for x in jax.tree.leaves(params)
        )

    start = mixed(1, np.float32)
    params, _ = train(on_manifold(optax.sgd(0.1), GROUPS), restless, start, 100_000)
    assert squared_distance(params, start) > 1e-2
    atol = 6 * np.finfo(np.float32).eps
    for R in params["R"], params["turn"], params["Q"], params["poses"][1][:3, :3]:
        assert_rotation(R, atol)
    assert quat.is_valid(params["q"], atol)
    assert se2.is_valid(params["poses"][0], atol)


@pytest.mark.slow
@pytest.mark.versions
@pytest.mark.x64
def test_a_step_is_riemannian_and_weight_decay_follows_the_geodesic():
    v, pull = np.array([0.3, -1, 0.5]), np.array([0.2, 0.1, -0.4])
    R = so3.exp(v)
    gradient = jax.grad(lambda S: so3.minus(S, R) @ pull)(R)
    optimizer = on_manifold(optax.chain(optax.add_decayed_weights(0.5), optax.sgd(0.1)), so3)
    updates, _ = optimizer.update(gradient, optimizer.init(R), R)
    close(R + updates, R @ matrices(-0.1 * (pull + 0.5 * v)), 1e-15)
    frozen = on_manifold(optax.set_to_zero(), so3)
    close(frozen.update(gradient, frozen.init(R), R)[0], 0, 0)


@pytest.mark.slow
def test_a_gradient_in_the_tangents_matches_differences_along_plus(rng):
    params = mixed(1.0, np.float32)
    weights = jax.tree.map(lambda x: np.float32(rng.normal(size=x.shape)), params)

    def f(params, gain):
        terms = jax.tree.map(lambda x, w: jnp.sin(x * w).sum(), params, weights)
        return gain * sum(jax.tree.leaves(terms)), "aux"

    (value, aux), gradient = optim.value_and_grad(f, GROUPS, has_aux=True)(params, 2.0)
    assert (value, aux) == f(params, 2.0)
    close(jax.jit(optim.grad(lambda p: f(p, 2.0)[0], GROUPS))(params), gradient, 1e-5)
    assert optim.grad(f, GROUPS, has_aux=True)(params, gain=2.0)[1] == "aux"
    leaves, structure = jax.tree.flatten(params)
    groups = [son, so3, se2, se3, quat, None, None, so2]
    with jax.enable_x64(True):
        for k, (group, slope) in enumerate(zip(groups, jax.tree.leaves(gradient), strict=True)):
            v, moved = rng.normal(size=slope.shape), list(map(np.float64, leaves))
            v = v - v.T if group is son else v

            def along(t, k=k, v=v, moved=moved, group=group):
                changed = [
                    *moved[:k],
                    (group.plus if group else np.add)(moved[k], t * v),
                    *moved[k + 1 :],
                ]
                return f(jax.tree.unflatten(structure, changed), 2.0)[0]

            close(np.sum(slope * v), finite_differences(along, 0.0), 1e-5)
    with pytest.raises(ValueError, match=r"`groups\['r'\]` must match a part"):
        optim.grad(f, {"r": so3})(params, 2.0)


@pytest.mark.versions
def test_on_manifold_errors():
    R = so3.identity()
    for flat in optax.contrib.momo(), optax.contrib.momo_adam():
        with pytest.raises(ValueError, match=r"optim.on_manifold.*not model the loss in flat"):
            on_manifold(flat, so3).init(R)
    with pytest.raises(ValueError, match="keep one set of parameters"):
        on_manifold(optax.lookahead(optax.sgd(1), 2, 0.5), so3).init(optax.LookaheadParams(R, R))
    with pytest.raises(ValueError, match="`params` must be given"):
        on_manifold(optax.sgd(1), so3).update(R, ())
    with pytest.raises(TypeError, match="`groups` must hold group modules or None, got 'so3'"):
        on_manifold(optax.sgd(1), "so3").init(R)


LAYERS = {f"layer{k}": {"w": np.zeros((8, 8)), "b": np.zeros(8)} for k in range(24)}
MODEL = {"net": LAYERS, "rig": {"cameras": np.eye(4)[None], "focal": np.ones(1)}}


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"cameras": se3}, "`groups['cameras']` must match a part of the parameters"),
        ({"net": {"layer24": so3}}, "`groups['net']['layer24']` must match a part"),
        ({"net": (None, None)}, "`groups['net'][0]` must match a part"),
        ({"rig": se3}, "['rig']['focal']` must have shape (..., 4, 4), got (1,)"),
        ({"rig": {"cameras": "se3"}}, "`groups['rig']['cameras']` must hold group modules"),
    ],
)
def test_groups_that_do_not_fit_a_large_model_get_a_short_error(groups, message):
    for call in (
        lambda: on_manifold(optax.sgd(1), groups).init(MODEL),
        lambda: optim.grad(optax.tree.sum, groups)(MODEL),
        lambda: least_squares(lambda params: params, MODEL, groups),
    ):
        with pytest.raises((ValueError, TypeError)) as error:
            call()
        assert message in str(error.value)
        assert len(str(error.value)) < 200


def test_a_dict_need_only_name_the_parameters_that_are_on_a_group():
    def f(params):
        return params["rig"]["cameras"][0, 1, 0] + 2 * params["net"]["layer3"]["b"].sum()

    gradient = optim.grad(f, {"rig": {"cameras": se3}})(MODEL)
    close(gradient["rig"]["cameras"], [[0, 0, 0, 0, 0, 1]], 0)
    close((gradient["net"]["layer3"]["b"], gradient["rig"]["focal"]), (2, 0), 0)


def misfit(T, source, target):
    return se3.apply(T, source) - target


def clouds(rng, *batch, noise=0.3):
    source = rng.normal(size=(*batch, 8, 3))
    moved = se3.apply(se3.exp(rng.uniform(-1.4, 1.4, (*batch, 1, 6))), source)
    return source, np.asarray(moved) + noise * rng.normal(size=source.shape)


@float32_only
@pytest.mark.slow
def test_a_thousand_problems_at_once(rng, dtype, eps):
    source, target = (x.astype(dtype) for x in clouds(rng, 1000, noise=0.05))
    source[0, 0, 0] = np.nan
    target[1] = source[1]

    def solve(*args):
        return least_squares(misfit, se3.identity(dtype=dtype), se3, args)

    with strict():
        solution = jax.jit(jax.vmap(solve))(source, target)
    assert isinstance(solution, Solution)
    assert solution.converged.tolist() == [False] + [True] * 999
    with jax.enable_x64(True):
        R, t, _ = fit.align_points(source[1:].astype(float), target[1:].astype(float))
        exact = se3.from_parts(R, t)
    close(solution.params[1:], exact, eps**0.5)
    assert solution.params.dtype == dtype


@float32_only
@pytest.mark.slow
def test_mixed_parameters_with_a_zero_residual(dtype, eps):
    target = mixed(0.7, dtype)
    solution = least_squares(optax.tree.sub, mixed(0, dtype), GROUPS, (target,))
    assert solution.converged
    close(solution.params, target, 16 * eps)


@pytest.mark.slow
@pytest.mark.x64
def test_hubers_loss_agrees_with_scipy_and_its_derivative_with_finite_differences(rng):
    source, target = clouds(rng)
    target[0] += 4
    loss = "huber", 0.5

    def solve(target, stretch):
        # `stretch` is closed over, and `target` is in `args`.
        return least_squares(
            lambda T, y: misfit(T, stretch * source, y), np.eye(4), se3, (target,), loss=loss
        )

    @with_jacobian
    def outcome(x):
        solution = solve(x[1:].reshape(8, 3), x[0])
        return jnp.r_[solution.params[:3].ravel(), solution.converged, solution.cost]

    value, jacobian = outcome(x := np.r_[1, target.ravel()])
    T = np.r_[value[:12].reshape(3, 4), np.eye(4)[3:]]
    best = optimize.least_squares(
        lambda v: np.array(misfit(se3.plus(T, v), source, target)).ravel(), np.full(6, 0.01),
        loss="huber", f_scale=0.5, ftol=1e-15, gtol=1e-15,
    )  # fmt: skip
    assert value[-2] == 1
    assert value[-1] > 0.5
    close((value[-1], best.x), (best.cost, 0), 1e-6)
    close(jacobian, finite_differences(lambda x: outcome(x)[0], x, 1e-4), 1e-4)


@pytest.mark.versions
@pytest.mark.slow
@pytest.mark.x64
def test_second_derivative_of_the_solution():
    """x² = a and x = 0 balance at x = √(a − ½)."""

    def solution(a):
        return least_squares(lambda x, a: [x * x - a, x], 2.0, None, (a,)).params

    gc.freeze()  # The check collects garbage after each trace, among all that earlier tests left.
    with jax.checking_leaks():
        close(jax.jit(jax.hessian(solution))(4.5), -1 / 32, 1e-8)
    assert_portable(jax.grad(solution), [4.5], library=True)


def rosenbrock(x):
    return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])


@pytest.mark.slow
@float32_only
def test_converged_tells_the_truth(dtype, eps):
    start = np.array([-1.2, 1], dtype)
    solution = least_squares(rosenbrock, start, None)
    assert solution.converged
    close(solution.params, 1, 16 * eps)
    cut_short = least_squares(rosenbrock, start, None, max_steps=3)
    assert (cut_short.steps, cut_short.converged) == (3, False)
    walled = least_squares(lambda x: rosenbrock(x) + 0 * jnp.sqrt(-x[0]), start, None)
    assert not walled.converged
    assert walled.cost < 12.1


@pytest.mark.slow
@pytest.mark.x64
def test_parameters_that_nothing_decides():
    def solve(y):
        solution = least_squares(
            lambda x: jnp.stack([x[0] + x[1] - y, x[0] + x[1]]), np.ones(3), None
        )
        return solution.params[:2].sum(), solution

    slope, solution = jax.jit(jax.grad(solve, has_aux=True))(3.0)
    assert solution.converged
    close((slope, solution.cost, solution.params[2]), (0.5, 2.25, 1), 1e-12)


@pytest.mark.parametrize("loss", ["l1", ("huber", 0), ["huber"]])
def test_unknown_losses(loss):
    with pytest.raises(ValueError, match=r"optim.least_squares: `loss` must be"):
        least_squares(rosenbrock, np.zeros(2), None, loss=loss)


def with_loss(optimizer, loss, params, steps):
    """Training as a line search needs it."""

    def step(_, carry):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        is_sam = isinstance(state, optax.contrib.SAMState)  # It refuses these.
        extra = {} if is_sam else {"value": value, "grad": grad, "value_fn": loss}
        updates, state = optimizer.update(grad, state, params, **extra)
        return optax.apply_updates(params, updates), state

    return jax.jit(lambda p: jax.lax.fori_loop(0, steps, step, (p, optimizer.init(p))))(params)[0]


CONTRIB = optax.contrib
REMEMBERING = {
    "schedule_free_adamw": CONTRIB.schedule_free_adamw(0.05),
    "lbfgs": optax.lbfgs(),
    "backtracking": optax.chain(
        optax.sgd(3), optax.scale_by_backtracking_linesearch(9, store_grad=True)
    ),
    "cocob": CONTRIB.cocob(),
    "dog": CONTRIB.dog(init_step=("distance", 0.05)),
    "dowg": CONTRIB.dowg(init_estim_sq_dist=0.01),
    "mechanize": CONTRIB.mechanize(optax.adam(1.0), weight_decay=0, s_init=0.01),
    "prodigy": CONTRIB.prodigy(estim_lr0=0.01),
    "dadapt": CONTRIB.dadapt_adamw(estim_lr0=0.01),
    "sam": CONTRIB.sam(optax.sgd(0.1), optax.sgd(0.05)),
    "polyak": optax.polyak_sgd(),
}
# The oldest supported Optax lacks the first of these, and itself gives NaN for the second.
if hasattr(CONTRIB, "madgrad"):
    REMEMBERING["madgrad"] = CONTRIB.madgrad(0.05)
    REMEMBERING["distance_over_gradients"] = optax.chain(
        optax.scale_by_distance_over_gradients(0.05), optax.scale(-1)
    )


@pytest.mark.versions
@pytest.mark.parametrize("name", tiers(REMEMBERING, ["lbfgs"]))
@pytest.mark.x64
def test_across_a_half_turn_an_optimiser_does_what_it_does_on_a_line(name):
    def on_circle(R):
        return jnp.sum(so2.minus(R, so2.from_angle(3.4)) ** 2) / 2

    optimizer = optax.with_extra_args_support(REMEMBERING[name])
    x = with_loss(optimizer, lambda x: jnp.sum((x - 3.4) ** 2) / 2, jnp.array([3.0]), 40)
    assert x[0] > np.pi
    close(
        with_loss(on_manifold(optimizer, so2), on_circle, so2.from_angle(3.0), 40), so2.exp(x), 1e-8
    )


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize("name", ["dog", "prodigy", "schedule_free_adamw"])
def test_within_a_partition_a_position_is_carried_too(name):
    def loss(params):
        return jnp.sum(so2.minus(params["R"], so2.from_angle(3.4)) ** 2 + params["x"] ** 2) / 2

    parts = optax.partition({0: REMEMBERING[name], 1: optax.sgd(0.1)}, {"R": 0, "x": 1})
    start = {"R": so2.from_angle(3.0), "x": jnp.ones(1)}
    found, _ = train(on_manifold(parts, {"R": so2}), lambda p, _: loss(p), start, 40)
    x, _ = train(REMEMBERING[name], lambda x, _: jnp.sum((x - 3.4) ** 2) / 2, jnp.array([3.0]), 40)
    close(found, {"R": so2.exp(x), "x": 0.9**40}, 1e-8)


@float32_only
@pytest.mark.slow
def test_lbfgs_reuses_its_gradient_and_reaches_a_mixed_target(dtype, eps):
    target, optimizer = mixed(1.5, dtype), on_manifold(optax.lbfgs(), GROUPS)

    def loss(params, target):
        return squared_distance(params, target)

    @jax.jit
    def step(params, state):
        value, grad = optax.value_and_grad_from_state(loss)(params, target=target, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, target=target
        )
        return optax.apply_updates(params, updates), state

    params = mixed(0, dtype)
    state = optimizer.init(params)
    for _ in range(30):
        params, state = step(params, state)
    close(params, target, eps**0.5)


@pytest.mark.x64
@pytest.mark.needs("flax.nnx")
def test_flax_and_optax_utilities():
    from flax import nnx

    class Model(nnx.Module):
        def __init__(self):
            self.R, self.v = nnx.Param(so3.identity()), nnx.Param(jnp.zeros(3))

    target, model = matrices([1, 2, 0]), Model()
    tx = on_manifold(optax.sgd(0.1, momentum=0.5), {"R": so3, "v": None})
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        def loss(m):
            return losses.chordal(m.R, target) + losses.chordal(so3.exp(m.v), target)

        optimizer.update(model, nnx.grad(loss)(model))

    for _ in range(80):
        step(model, optimizer)
    close((model.R[...], model.v[...]), (target, np.array([1, 2, 0])), 1e-7)
    state = tx.init({"R": so3.identity(), "v": jnp.zeros(3)})
    close(optax.tree_utils.tree_map_params(tx, lambda x: x + 1, state)[0].trace["R"], np.ones(3), 0)


@pytest.mark.slow
@pytest.mark.needs("flax.nnx")
@pytest.mark.parametrize("way", ["partition", "masked"])
def test_flax_cameras_get_their_own_learning_rate(way):
    from flax import nnx

    class Model(nnx.Module):
        def __init__(self):
            self.cameras, self.net = nnx.Param(se3.identity(2)), nnx.Linear(3, 3, rngs=nnx.Rngs(0))

    def is_camera(params, yes=True, no=False):
        return jax.tree.map_with_path(lambda k, _: yes if k[0].key == "cameras" else no, params)

    slow, fast = optax.sgd(0.1, momentum=0.5), optax.sgd(0.3, momentum=0.5)
    inner = optax.partition({True: fast, False: slow}, is_camera)
    if way == "masked":
        others = optax.masked(slow, lambda params: is_camera(params, False, True))
        inner = optax.chain(optax.masked(fast, is_camera), others)
    model = Model()
    optimizer = nnx.Optimizer(model, on_manifold(inner, {"cameras": se3}), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        def loss(m):
            return -se3.log(m.cameras)[:, 5].sum() - m.net.bias[...].sum()

        optimizer.update(model, nnx.grad(loss)(model))

    for _ in range(2):
        step(model, optimizer)
    close((model.cameras[:, :3, :3], model.net.bias[...]), (matrices([0, 0, 0.75]), 0.25), 1e-6)
