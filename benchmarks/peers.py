"""The same workloads in diffrax and jact, in double precision. They need the `bench` extra."""

import diffrax
import jact
import jax
import jax.numpy as jnp
import numpy as np
from baselines import inception, mortality, rated_slope
from workloads import DELTA

jax.config.update("jax_enable_x64", True)


def rated_diffrax(rtol=1e-8, block=1024):
    """Tsit5 under `vmap`. Policies are sorted by age, so that a block's lanes finish together."""

    def slope(x, y, rating):
        m = mortality(x, jnp.exp)
        return (
            *rated_slope(y[0], y[1], rating, inception(x, jnp.exp), m),
            y[0],
            y[1],
            m * (y[0] + y[1]),
        )

    @jax.jit
    @jax.vmap
    def solve(issue_age, rating):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(slope),
            diffrax.Tsit5(),
            issue_age,
            65.0,
            1.0,
            tuple(jnp.array([1.0, 0, 0, 0, 0])),
            args=rating,
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol / 1000),
            adjoint=diffrax.ForwardMode(),
        )
        return jnp.concatenate(solution.ys[2:])

    def run(data):
        order = np.argsort(data["issue_age"])
        values = np.empty((len(order), 3))
        for index in order.reshape(-1, block):
            values[index] = solve(data["issue_age"][index], data["rating"][index])
        return values

    return run


def duration_jact(steps):
    """Time is rescaled so that every term is one unit long.

    The waiting period then falls inside a duration cell, which is paid in proportion. That keeps
    jact's second order, where a plain indicator would make it first order.
    """

    def term(data):
        return (65 - data["issue_age"])[:, None]

    def attained(t, data):
        return data["issue_age"][:, None] + t * term(data)

    def onset(t, d, **data):
        return term(data) * data["rating"][:, None] * inception(attained(t, data), jnp.exp)

    def death(t, d, **data):
        return term(data) * mortality(attained(t, data), jnp.exp)

    def recovery(t, d, **data):
        return term(data) * (0.1 + 4 * jnp.exp(-2 * d * term(data)))

    def discount(t, d, **data):
        return jnp.exp(-DELTA * t * term(data))

    def annuity(t, d, **data):
        return term(data) * discount(t, d, **data)

    def claim(t, d, **data):
        return annuity(t, d, **data) * jnp.clip((d - 0.25 / term(data)) * steps + 0.5, 0, 1)

    rates = {
        ("healthy", "sick"): onset,
        ("sick", "healthy"): recovery,
        ("healthy", "dead"): death,
        ("sick", "dead"): death,
    }
    space = jact.StateSpace(states=["healthy", "sick", "dead"], transitions=list(rates))
    model = space.build(transitions=rates)
    flows = {
        "healthy": jact.cashflows.StateRate({"healthy": annuity}),
        "sick": jact.cashflows.StateRate({"sick": claim}),
        "death": jact.cashflows.TransitionLump(
            {key: discount for key in rates if key[1] == "dead"}
        ),
    }
    declared, views = space.cashflows(flows), {"pv": jact.cashflows.Raw(terminal=True)}

    def run(data):
        result = model.solve(
            "healthy", 1, steps, probability=None, cashflows=declared, cashflow_views=views, **data
        )
        return np.column_stack([result.cashflows["pv"][name] for name in flows])

    return run
