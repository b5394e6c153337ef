"""The benchmark's models in NumPyro."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import sample
from numpyro.distributions import constraints

numpyro.enable_x64()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def flat(name, support=constraints.real, shape=()):
    return sample(name, dist.ImproperUniform(support, (), shape))


def eight_schools(data):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    z = sample("z", dist.Normal().expand([8]))
    sample("y", dist.Normal(mu + tau * z, data["sigma"]), obs=data["y"])


def kidiq(data):
    beta, sigma = flat("beta", shape=(2,)), sample("sigma", dist.HalfCauchy(2.5))
    sample("y", dist.Normal(beta[0] + beta[1] * data["mom_iq"], sigma), obs=data["kid_score"])


def ark(data):
    alpha = sample("alpha", dist.Normal(0, 10))
    beta = sample("beta", dist.Normal(0, 10).expand(data["lags"].shape[1:]))
    sigma = sample("sigma", dist.HalfCauchy(2.5))
    sample("y", dist.Normal(alpha + data["lags"] @ beta, sigma), obs=data["y"])


def diamonds(data):
    b = sample("b", dist.Normal().expand(data["X"].shape[1:]))
    intercept = sample("Intercept", dist.StudentT(3, 8, 10))
    sigma = sample("sigma", dist.FoldedDistribution(dist.StudentT(3, 0, 10)))
    sample("Y", dist.Normal(intercept + data["X"] @ b, sigma), obs=data["Y"])


def gp_pois_regr(data):
    x = data["x"]
    rho, alpha = sample("rho", dist.Gamma(25, 4)), sample("alpha", dist.HalfNormal(2))
    white = sample("white", dist.Normal().expand(x.shape))
    covariance = alpha**2 * jnp.exp(-((x[:, None] - x) ** 2) / (2 * rho**2))
    f = jnp.linalg.cholesky(covariance + 1e-10 * jnp.eye(len(x))) @ white
    sample("k", dist.Poisson(jnp.exp(f)), obs=data["k"])


def gauss_mix(data):
    mu = flat("mu", constraints.ordered_vector, (2,))
    numpyro.factor("mu_prior", dist.Normal(0, 2).log_prob(mu).sum())
    sigma, theta = sample("sigma", dist.HalfNormal(2).expand([2])), sample("theta", dist.Beta(5, 5))
    weights = dist.Categorical(jnp.stack([theta, 1 - theta]))
    sample("y", dist.MixtureSameFamily(weights, dist.Normal(mu, sigma)), obs=data["y"])


def garch(data):
    mu, alpha0 = flat("mu"), flat("alpha0", constraints.positive)
    alpha1, beta1, _ = sample("weights", dist.Dirichlet(jnp.ones(3)))
    first, y = data["sigma1"] ** 2, data["y"]

    def step(variance, shock):
        return (shock + beta1 * variance,) * 2

    later = jax.lax.scan(step, first, alpha0 + alpha1 * (y[:-1] - mu) ** 2)[1]
    sample("y", dist.Normal(mu, jnp.sqrt(jnp.append(first, later))), obs=y)


def radon(data):
    mu, tau = sample("mu", dist.Normal(0, 10)), sample("tau", dist.HalfNormal(1))
    beta, sigma = sample("beta", dist.Normal(0, 10)), sample("sigma", dist.HalfNormal(1))
    alpha = mu + tau * sample("z", dist.Normal().expand([int(data["county"].max()) + 1]))
    sample("y", dist.Normal(alpha[data["county"]] + beta * data["floor"], sigma), obs=data["y"])


def wells(data):
    alpha, beta = sample("alpha", dist.Normal(0, 5)), sample("beta", dist.Normal(0, 5).expand([4]))
    sample("y", dist.Bernoulli(logits=alpha + data["X"] @ beta), obs=data["y"])


def volatility(data):
    mu, phi = sample("mu", dist.Normal(0, 5)), sample("phi", dist.Beta(20, 1.5))
    sigma, h = sample("sigma", dist.HalfNormal(1)), flat("h", shape=data["y"].shape)
    first = dist.Normal(mu, sigma / jnp.sqrt(1 - phi**2)).log_prob(h[0])
    steps = dist.Normal(mu + phi * (h[:-1] - mu), sigma).log_prob(h[1:]).sum()
    numpyro.factor("h_prior", first + steps)
    sample("y", dist.Normal(0, jnp.exp(h / 2)), obs=data["y"])


def network(data):
    w1, b1, w2 = (
        sample(name, dist.Normal().expand(shape))
        for name, shape in (("w1", (3, 8)), ("b1", (8,)), ("w2", (8,)))
    )
    sigma = sample("sigma", dist.HalfNormal(1))
    sample("y", dist.Normal(jnp.tanh(data["X"] @ w1 + b1) @ w2, sigma), obs=data["y"])


def measure(model, data, rich_mass, seed, steady_draws):
    """The steady state is a compiled scan of NumPyro's kernel, with nothing of its driver."""
    data = {name: x.numpy() for name, x in data.items()}
    start = time.perf_counter()
    own = globals()[model.__name__]
    kernel = numpyro.infer.NUTS(lambda: own(data), dense_mass=rich_mass)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(seed))
    draws = jax.tree.map(np.array, mcmc.get_samples())
    yield {"draws": draws, "seconds": time.perf_counter() - start}

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, state.z

    chain = jax.jit(lambda state: jax.lax.scan(step, state, length=steady_draws)[1])
    chain = chain.lower(mcmc.last_state).compile()
    start = time.perf_counter()
    positions = jax.block_until_ready(chain(mcmc.last_state))
    seconds = time.perf_counter() - start
    draws = jax.jit(jax.vmap(kernel.postprocess_fn((), {})))(positions)
    yield {"draws": draws, "seconds": seconds}
