"""A mixture with an unknown number of components, sampled by split and merge."""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch

import pyro_involutive as pi


def model(data):
    """Each component has a mass, and its weight is its share of the total."""
    size = int(pyro.sample("extra", dist.Poisson(2.0))) + 1
    with pyro.plate("components", size):
        masses = pyro.sample("masses", dist.Gamma(2.0, 1.0))
        means = pyro.sample("means", dist.Normal(0.0, 4.0))
    with pyro.plate("rows", len(data)):
        pyro.sample(
            "data",
            dist.MixtureSameFamily(dist.Categorical(masses), dist.Normal(means, 1.0)),
            obs=data,
        )


def choose(q):
    """Split a component and put its twin at a random place, or merge that twin back."""
    size = len(q["means"])
    split = pyro.sample("split", dist.Bernoulli(0.5 if size > 1 else 1.0))
    fewer = size if split else size - 1
    pyro.sample("parent", dist.Categorical(torch.ones(fewer)))
    pyro.sample("place", dist.Categorical(torch.ones(fewer + 1)))
    if split:
        pyro.sample("share", dist.Beta(2.0, 2.0))
        pyro.sample("gap", dist.Normal(0.0, 2.0))


def split_or_merge(q, v):
    """Both keep the total mass and the centre of mass."""
    rows, parent, place = (
        list(zip(q["masses"], q["means"], strict=True)),
        int(v["parent"]),
        int(v["place"]),
    )
    back = {"split": 1 - v["split"], "parent": v["parent"], "place": v["place"]}
    if v["split"]:
        (mass, mean), share, gap = rows[parent], v["share"], v["gap"]
        rows[parent] = mass * (1 - share), mean - share * gap
        rows.insert(place, (mass * share, mean + (1 - share) * gap))
    else:
        twin_mass, twin_mean = rows.pop(place)
        mass, mean = rows[parent]
        share, gap = twin_mass / (mass + twin_mass), twin_mean - mean
        rows[parent] = mass + twin_mass, mean + share * gap
        back |= {"share": share, "gap": gap}
    masses, means = map(torch.stack, zip(*rows, strict=True))
    return {"extra": len(rows) - 1.0, "masses": masses, "means": means}, back


def kernel():
    return pi.Gibbs([pi.InvolutiveMH(model, choose, split_or_merge), pi.HMC(model)])


def main(draws=3000):
    data = torch.tensor([-5.0, 0.0, 3.5]).repeat_interleave(
        torch.tensor([40, 70, 40])
    ) + torch.randn(150)
    mcmc = pyro.infer.MCMC(kernel(), draws, draws // 3)
    mcmc.run(data)

    grid = torch.linspace(-9, 8, 300)
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(9, 3.2), width_ratios=(3, 1), layout="constrained"
    )
    left.hist(data, 35, density=True, color="lightgrey")
    for draw in pi.ragged(mcmc.get_samples(40)):
        densities = dist.Normal(draw["means"], 1.0).log_prob(grid[:, None]).exp()
        left.plot(grid, densities @ draw["masses"] / draw["masses"].sum(), color="C0", alpha=0.2)
    left.set(xlabel="data", ylabel="density")
    counts = (mcmc.get_samples()["extra"].long() + 1).bincount()
    right.bar(range(len(counts)), counts / draws)
    right.locator_params("x", integer=True)
    right.set(xlabel="components", ylabel="probability")
    figure.savefig("mixture.png", dpi=110)


if __name__ == "__main__":
    pyro.set_rng_seed(0)
    main()
