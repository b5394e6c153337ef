"""What Pyro's driver and its users expect to find on a kernel, apart from its draws."""

import traceback
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import torch
from pyro.distributions import constraints
from pyro.infer.mcmc.api import AbstractMCMC
from torch import Tensor
from torch.distributions import Transform

from ..native import attempt, tree_map
from ..posterior.density import Density
from ..posterior.initialization import Constrained, loadable
from ..posterior.layout import Values, quoted
from ..posterior.structures import scored_trace_at
from .padding import unpadded


class Driver(NamedTuple):
    call: Any = None  # an object that lives as long as one call of its `run`
    chains: int = 1  # that this process runs in that call
    transforms: Mapping[str, Any] | None = None  # that it will apply to the draws


def driver_of(kernel: Any) -> Driver | None:
    """The driver tells a kernel nothing of itself, so it has to be found on the stack."""
    for frame, _ in traceback.walk_stack(None):
        owner = frame.f_locals.get("self") if frame.f_code.co_name == "run" else None
        if isinstance(owner, AbstractMCMC) and owner.kernel is kernel:
            is_serial = not hasattr(getattr(owner, "sampler", None), "workers")
            chains = owner.num_chains if is_serial else 1
            return Driver(frame.f_locals.get("kwargs"), chains, owner.transforms)
    return None


def require_identities(transforms: Mapping[str, Any] | None, values: Values) -> None:
    names = [name for name in values if name in (transforms or {})]
    probes = {name: values[name].double() for name in names}
    if changed := [n for n, x in probes.items() if not _same(transforms[n].inv(x), x)]:  # type: ignore[index]
        raise ValueError(
            f"MCMC was given transforms= for site {quoted(changed)}, but a kernel with a model "
            "returns values that are already constrained, so they would be transformed twice. "
            "Leave transforms= out of MCMC, and pass it to the kernel if it is not Pyro's own."
        )


def _same(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and torch.allclose(a.double(), b, equal_nan=True)


_RESHAPING = {"__getitem__", "reshape", "view", "transpose", "unsqueeze", "cat", "stack", "clone"}


@loadable
class IntegerDraws(Tensor):
    """The draws of a model with only integer sites. Pyro's diagnostics need their means."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        with torch._C.DisableTorchFunctionSubclass():
            args = tree_map(lambda x: x.as_subclass(Tensor), args)
            if name in ("mean", "var", "std", "quantile") and args:
                args = args[0].double(), *args[1:]
            result = func(*args, **(kwargs or {}))
            is_view = isinstance(result, Tensor) and result.dim() and name in _RESHAPING
            return result.as_subclass(cls) if is_view and not result.is_floating_point() else result


class _Identity(Transform):
    """The draws of a model are constrained already, so the driver has nothing to undo. A value that
    goes the other way is marked, so that `initial_params` does not constrain it again."""

    domain = codomain = constraints.real
    bijective, sign = True, 1

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _Identity) or other == torch.distributions.identity_transform

    def _call(self, x: Tensor) -> Tensor:
        return torch.as_tensor(x).as_subclass(Constrained)

    def _inverse(self, y: Tensor) -> Tensor:
        return y.as_subclass(Tensor if y.is_floating_point() else IntegerDraws)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.zeros_like(x.as_subclass(Tensor))


class Identities(dict[str, Transform]):
    """It has an entry for any name, since a driver with worker processes never learns the sites."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        super().__init__(dict.fromkeys(names, _Identity()))

    def __contains__(self, name: Any) -> bool:
        return True

    def __missing__(self, name: str) -> Transform:
        return _Identity()


def potential_fn_of(density: Density, start: Values) -> Callable[[Values], Tensor]:
    """Minus the log density of the values that a `hook_fn` sees. They are constrained, and the
    transforms are identities, so there is no Jacobian."""

    def log_density(values: Values) -> Tensor:
        if density.has_jumps:
            return scored_trace_at(density, unpadded(values)).scored.log_density
        return density.log_density(density.run(start | values))

    def potential_fn(params: Values) -> Tensor:
        values = {name: x.as_subclass(Tensor).double() for name, x in params.items()}
        return -attempt(lambda: log_density(values), torch.tensor(-torch.inf).double())[1]

    return potential_fn
