"""RMHMC beside Mici, which gets analytic derivatives and the best of a grid of settings."""

import csv
import time

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy.special import expit

import pyro_involutive as pi
from examples.funnel import funnel

from . import accuracy
from .data import FOLDER
from .harness import in_new_process, print_header, print_row, report, worker_parser
from .runs import run

WARMUP, DRAWS = 500, 5000
PRIOR_SD = 10.0

# Step size, most steps (each draw takes from half as many up to that), and SoftAbs's coefficient.
# A step of Mici's covers twice its step size.
SETTINGS = {
    "funnel": [
        (0.1, 40, 1e6),
        (0.15, 20, 1e6),
        (0.15, 40, 1e6),
        (0.25, 16, 1e6),
        (0.15, 40, 10.0),
        (0.25, 24, 1.0),
    ],
    "pima": [(0.2, 5, 0), (0.25, 4, 0), (0.3, 3, 0), (0.4, 2, 0), (0.4, 3, 0), (0.5, 2, 0)],
}
TRIAL_DRAWS = {"funnel": 100, "pima": 500}
BEST = {"funnel": (0.1, 40, 1e6), "pima": (0.4, 3, 0)}  # what --search found


def pima():
    rows = []
    for part in ("tr", "te"):
        with open(FOLDER / f"data/Pima.{part}.csv") as file:
            rows += list(csv.reader(file))[1:]
    x = np.array([row[-8:-1] for row in rows], dtype=float)
    x = np.column_stack([np.ones(len(x)), (x - x.mean(0)) / x.std(0)])
    return x, np.array([row[-1] == "Yes" for row in rows], dtype=float)


def our_kernel(problem):
    if problem == "funnel":
        return pi.RMHMC(funnel, "softabs")
    x, y = map(torch.tensor, pima())

    def model():
        weights = pyro.sample("weights", dist.Normal(0.0, PRIOR_SD).expand([8]).to_event(1))
        pyro.sample("y", dist.Bernoulli(logits=x @ weights).to_event(1), obs=y)

    return pi.RMHMC(model, "fisher")


def mici_funnel(mici, coefficient):
    def potential(q):
        return q[0] ** 2 / 18 + 4.5 * q[0] + np.exp(-q[0]) * (q[1:] @ q[1:]) / 2

    def gradient(q):
        scaled = np.exp(-q[0]) * q[1:]
        return np.append(q[0] / 9 + 4.5 - scaled @ q[1:] / 2, scaled)

    def hessian(q):
        e = np.exp(-q[0])
        matrix = e * np.eye(10)
        matrix[0, 1:] = matrix[1:, 0] = -e * q[1:]
        matrix[0, 0] = 1 / 9 + e * (q[1:] @ q[1:]) / 2
        return matrix + np.diag(1e-9 * np.arange(10))  # Mici gives NaN where eigenvalues repeat.

    def third_derivative(q):
        def contract(m):
            e, x, cross = np.exp(-q[0]), q[1:], m[0, 1:] + m[1:, 0]
            return e * np.append(
                cross @ x - m[0, 0] * (x @ x) / 2 - np.trace(m[1:, 1:]), m[0, 0] * x - cross
            )

        return contract

    return mici.systems.SoftAbsRiemannianMetricSystem(
        potential,
        grad_neg_log_dens=gradient,
        hess_neg_log_dens=hessian,
        mtp_neg_log_dens=third_derivative,
        softabs_coeff=coefficient,
    ), np.append(0.0, np.linspace(-1.5, 1.4, 9))


def mici_pima(mici, coefficient):
    x, y = pima()

    def potential(q):
        return (np.logaddexp(0, x @ q) - y * (x @ q)).sum() + q @ q / PRIOR_SD**2 / 2

    def metric(q):
        p = expit(x @ q)
        return x.T * (p * (1 - p)) @ x + np.eye(8) / PRIOR_SD**2

    def metric_vjp(q):
        p = expit(x @ q)
        slopes = p * (1 - p) * (1 - 2 * p)
        return lambda m: ((x @ m * x).sum(1) * slopes) @ x

    return mici.systems.DenseRiemannianMetricSystem(
        potential,
        metric,
        vjp_metric_func=metric_vjp,
        grad_neg_log_dens=lambda q: (expit(x @ q) - y) @ x + q / PRIOR_SD**2,
    ), np.array([-1.0, 0.4, 1.1, -0.1, 0.1, 0.6, 0.5, 0.3])


def run_mici(problem, setting, draws):
    """It starts in the bulk and is tuned beforehand, so it pays for no warm-up."""
    import mici

    step, most, coefficient = setting
    start = time.perf_counter()
    system, position = (mici_funnel if problem == "funnel" else mici_pima)(mici, coefficient)
    integrator = mici.integrators.ImplicitLeapfrogIntegrator(system, step)
    sampler = mici.samplers.RandomMetropolisHMC(
        system, integrator, np.random.default_rng(0), (max(1, most // 2), most + 1)
    )
    with np.errstate(all="ignore"):
        traces = sampler.sample_chains(
            0, draws, [position], adapters=[], display_progress=False
        ).traces
    return accuracy.columns({"q": np.array(traces["pos"][0])}), time.perf_counter() - start


def measure(sampler, problem, search, mici_draws):
    torch.set_default_dtype(torch.float64)
    if sampler == "ours":
        result, setting = run(our_kernel(problem), WARMUP, DRAWS), None
        draws, seconds = result.draws, result.seconds
    else:

        def trial_rate(setting):
            draws, seconds = run_mici(problem, setting, TRIAL_DRAWS[problem])
            return accuracy.least_ess(draws) / seconds

        setting = max(SETTINGS[problem], key=trial_rate) if search == "True" else BEST[problem]
        draws, seconds = run_mici(problem, setting, int(mici_draws))
    first = next(iter(draws.values()))
    report(
        ess=accuracy.least_ess(draws),
        seconds=seconds,
        setting=setting,
        first=f"{first.mean():.2f} ± {first.std():.2f}",
    )


def compare(problems, search, mici_draws):
    print_header("problem", "sampler", "least ESS", "seconds", "ESS/s", "ratio", "first coordinate")
    for problem in problems:
        peer, ours = (
            in_new_process(__spec__.name, sampler, problem, search, mici_draws)
            for sampler in ("mici", "ours")
        )
        for name, result in ((f"Mici {peer['setting']}", peer), ("RMHMC", ours)):
            rate = result["ess"] / result["seconds"]
            ratio = rate * peer["seconds"] / peer["ess"]
            print_row(
                problem,
                name,
                f"{result['ess']:.0f}",
                f"{result['seconds']:.1f}",
                f"{rate:.1f}",
                f"{ratio:.1f}",
                result["first"],
            )


if __name__ == "__main__":
    parser = worker_parser(__doc__)
    parser.add_argument("--problems", nargs="*", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--search", action="store_true", help="try Mici's settings again")
    parser.add_argument("--mici-draws", type=int, default=DRAWS, help="it has no fixed cost")
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    if options.worker:
        measure(*options.worker)
    else:
        compare(options.problems, options.search, options.mici_draws)
