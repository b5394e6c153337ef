"""Public classes show their arguments, and refuse others helpfully."""

import inspect

import pytest
import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

import pyro_involutive as pi
from pyro_involutive.signatures import checks_keywords
from tests.zoo import model, proposal

PUBLIC = [getattr(pi, name) for name in pi.__all__]
CLASSES = [x for x in PUBLIC if isinstance(x, type) and not issubclass(x, Exception)]
HMC_ORDER = "model potential_fn step_size trajectory_length num_steps adapt_step_size"
RELEASED_ORDER = {
    pi.HMC: f"{HMC_ORDER} adapt_mass_matrix full_mass",
    pi.NUTS: "model potential_fn step_size adapt_step_size adapt_mass_matrix full_mass "
    "use_multinomial_sampling",
    pi.SurrogateHMC: "model surrogate",
    pi.InfHMC: "model surrogate",
    pi.InfMALA: "model surrogate",
    pi.GeometricInfHMC: "model curvature",
    pi.RMHMC: "model metric",
    pi.SplitHMC: "model flows",
    pi.ExtendedPhaseSpaceMH: "model integrator",
    pi.InvolutiveMH: "model auxiliary involution",
    pi.MetropolisHastings: "model proposal",
    pi.DiscreteMH: "model potential_fn",
    pi.BirthDeath: "model count points proposal marks",
    pi.Gibbs: "kernels",
    pi.Mixture: "kernels weights",
    pi.Tempering: "kernel num_rungs",
}


@pytest.mark.parametrize("cls", CLASSES)
def test_every_argument_is_shown_and_a_misspelt_one_is_suggested(cls):
    parameters = inspect.signature(cls).parameters
    assert not any(p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in parameters.values())
    for name in parameters:
        assert name in cls.__doc__ or not issubclass(cls, MCMCKernel)
        with pytest.raises(TypeError, match=rf"{cls.__name__} has no .* Did you mean {name}\?"):
            cls(**{name + name[-1]: None})


@pytest.mark.parametrize("cls", RELEASED_ORDER)
def test_positional_arguments_keep_their_order(cls):
    parameters = inspect.signature(cls).parameters.values()
    assert " ".join(p.name for p in parameters if p.kind != p.KEYWORD_ONLY) == RELEASED_ORDER[cls]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pi.sample(pi.HMC(model), num_chain=2), "Did you mean num_chains"),
        (lambda: pi.black_box(abs, failure=ValueError), "Did you mean failures"),
        (lambda: pi.SplitHMC.magnetic(model, torch.zeros(5, 5), stepsize=1), "mean step_size"),
        (lambda: pi.HMC(model, banana=1), r"help\(pyro_involutive.HMC\)"),
        (lambda: pi.MALA(model, num_steps=3), "takes one step"),
        (lambda: pi.NUTS(model, persistence=0.5), "NUTS has no persistence.*HMC has"),
        (lambda: pi.PCN(model, full_mass=True), "no mass matrix"),
        (lambda: pi.PCN(potential_fn=abs), "from a model"),
        (lambda: pi.Gibbs([pi.HMC(model)], sites=["x"]), "the kernels inside"),
        (lambda: pi.MetropolisHastings(model, proposal, involution=abs), "InvolutiveMH"),
    ],
)
def test_an_argument_that_does_not_apply_gets_a_reason(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_a_subclass_may_have_arguments_of_its_own():
    class Careful(pi.MALA):
        def __init__(self, model, care, **options):
            super().__init__(model, target_accept_prob=care, **options)

    assert Careful(model, care=0.9, num_steps=None).target_accept_prob == 0.9


def test_help_merges_inherited_arguments_and_keeps_the_other_sections():
    class Base:
        """A base.

        Args:
            first: From the base,
                on two lines.
            shared: From the base.
            withdrawn: Not taken by the subclass.

        Attributes:
            own: Not an argument.
        """

    @checks_keywords
    class Derived(Base):
        """A subclass.

        It has two paragraphs.

        Args:
            shared: From the subclass.

        Examples:
            own: Not an argument either.

            >>> 1 + 1
            2
        """

        def __init__(self, first, *, own=None, shared=None):
            pass

    assert Derived.__doc__ == (
        "A subclass.\n\nIt has two paragraphs.\n\n"
        "Args:\n    first: From the base,\n        on two lines.\n"
        "    shared: From the subclass.\n\n"
        "Examples:\n    own: Not an argument either.\n\n    >>> 1 + 1\n    2"
    )
