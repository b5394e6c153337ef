"""Heat conduction on three finite-element meshes. The coarse ones do most of the solving."""

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import skfem
import torch
from skfem.helpers import dot, grad

import pyro_involutive as pi

WAVES = np.array([(i, j) for i in range(3) for j in range(3)])
SENSORS = np.stack(np.meshgrid(*[np.linspace(0.15, 0.85, 5)] * 2)).reshape(2, -1)
NOISE = 3e-4


def log_conductivity(weights, x, y):
    waves = (np.cos(np.pi * i * x) * np.cos(np.pi * j * y) / (1 + i + j) for i, j in WAVES)
    return sum(weight * wave for weight, wave in zip(weights, waves, strict=True))


def solver(cells):
    """The temperatures at the sensors of a heated square whose edge is kept at zero."""
    grid = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(grid, grid), skfem.ElementTriP1())
    conduction = skfem.BilinearForm(lambda u, v, w: w.conductivity * dot(grad(u), grad(v)))
    heat, edge = skfem.LinearForm(lambda v, w: v).assemble(basis), basis.get_dofs().all()
    probes, points = basis.probes(SENSORS), np.array(basis.global_coordinates())

    def temperatures(weights):
        matrix = conduction.assemble(basis, conductivity=np.exp(log_conductivity(weights, *points)))
        return probes @ skfem.solve(*skfem.condense(matrix, heat, D=edge))

    return temperatures


def on_mesh(cells):
    solve = pi.black_box(solver(cells))

    def model(readings):
        weights = pyro.sample("weights", dist.Normal(0.0, 1.0).expand([len(WAVES)]).to_event(1))
        pyro.sample("readings", dist.Normal(solve(weights), NOISE).to_event(1), obs=readings)

    return model


def main(draws=1000):
    truth = torch.randn(len(WAVES)).numpy()
    readings = torch.tensor(solver(32)(truth)) + NOISE * torch.randn(SENSORS.shape[1])
    kernel = pi.SurrogateHMC(on_mesh(32), cheaper=[on_mesh(8), on_mesh(16)])
    mcmc = pyro.infer.MCMC(kernel, draws, warmup_steps=400)
    mcmc.run(readings)
    mcmc.summary()
    print(kernel.surrogate.report)
    print("Fine solves in warm-up:", kernel.diagnostics()["warm-up solver calls"])

    grid = np.meshgrid(*[np.linspace(0, 1, 60)] * 2)
    fields = [log_conductivity(x, *grid) for x in mcmc.get_samples(200)["weights"].numpy()]
    panels = {
        "true log conductivity": log_conductivity(truth, *grid),
        "posterior mean": np.mean(fields, 0),
        "posterior sd": np.std(fields, 0),
    }
    figure, axes = plt.subplots(1, 3, figsize=(10, 2.9), layout="constrained")
    for axis, (title, field) in zip(axes, panels.items(), strict=True):
        figure.colorbar(axis.pcolormesh(*grid, field))
        axis.plot(*SENSORS, "w.")
        axis.set(title=title, xticks=[], yticks=[])
    figure.savefig("three_meshes.png", dpi=110)


if __name__ == "__main__":
    pyro.set_rng_seed(0)
    main()
