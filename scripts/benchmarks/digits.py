"""A network's loss against the norm of its weights, beside 20 runs of Adam with penalty weights."""

import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import moga_jax as moga

PENALTIES, STEPS = np.geomspace(1e-5, 0.1, 20), 1000
OPTIONS = moga.Options(population_size=20, max_generations=100, local_search=moga.GradientSearch())


def loss_and_norm(model, data):
    losses = optax.softmax_cross_entropy_with_integer_labels(jax.vmap(model)(data[0]), data[1])
    return losses.mean(), optax.tree.norm(eqx.filter(model, eqx.is_array))


@eqx.filter_jit
def trained(model, data, penalty):
    (weights, rest), adam = eqx.partition(model, eqx.is_array), optax.adam(0.01)

    def penalised(weights):
        loss, norm = loss_and_norm(eqx.combine(weights, rest), data)
        return loss + penalty * norm**2

    def step(_, carry):
        move, memory = adam.update(jax.grad(penalised)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], move), memory

    weights = jax.lax.fori_loop(0, STEPS, step, (weights, adam.init(weights)))[0]
    return jnp.stack(loss_and_norm(eqx.combine(weights, rest), data))


def main():
    images, labels = load_digits(return_X_y=True)
    data = np.float32(images / 16), np.int32(labels)
    for width in (13, 266):
        model, start = eqx.nn.MLP(64, 10, width, 1, key=jax.random.key(0)), time.perf_counter()
        adam = np.array([trained(model, data, penalty) for penalty in jnp.asarray(PENALTIES)])
        middle, problem = (
            time.perf_counter(),
            moga.Problem(loss_and_norm, variables=model, args=data),
        )
        result = moga.minimize(problem, OPTIONS.replace(initial_population=model))
        point = 1.1 * adam.max(0)
        share = moga.hypervolume(result.f, point) / moga.hypervolume(adam, point)
        print(
            f"{problem.n_var:,} weights: {share:.3f} of Adam's hypervolume, "
            f"in {time.perf_counter() - middle:.0f} s against {middle - start:.0f} s",
            flush=True,
        )
