"""This package's kernels in place of Pyro's, for libraries that name Pyro's in their own code."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import ModuleType

import pyro.infer

from . import hamiltonian, nuts


class NUTS(nuts.NUTS):
    """Stands in for Pyro's. As a class of its own, it shows which names have to be restored."""


class HMC(hamiltonian.HMC):
    """Stands in for Pyro's, likewise."""


# Only the globals of modules are replaced, so the classes in this list stay as they are.
PAIRS = [(pyro.infer.NUTS, NUTS), (pyro.infer.HMC, HMC)]


@contextmanager
def replace_pyro_kernels() -> Iterator[None]:
    """Make code that names Pyro's `NUTS` or `HMC` get this package's, within a `with` block.

    Use it for a library that builds the kernel itself, such as BoTorch up to 0.17, sbi,
    `pyro.contrib.epidemiology` or `pyro.contrib.forecast`. The library's arguments go to our
    kernel unchanged. In code of your own, change the import instead.

    It replaces Pyro's two classes wherever a module has them as a global name, also in modules
    that are first imported within the block, and puts them back at its end. That holds for all
    threads of the process. A class that has already been stored elsewhere, as in a dict or a
    default argument, is not replaced, and nor is a subclass of Pyro's kernels.

    Examples:
        >>> def model():
        ...     pyro.sample("x", dist.Normal(0.0, 1.0))
        >>> with pi.replace_pyro_kernels():
        ...     kernel = pyro.infer.NUTS(model)
        >>> isinstance(kernel, pi.NUTS), isinstance(pyro.infer.NUTS(model), pi.NUTS)
        (True, False)
    """
    if pyro.infer.NUTS is NUTS:  # An outer block has replaced them, and will restore them.
        yield
        return
    try:
        _rebind({id(theirs): ours for theirs, ours in PAIRS})
        yield
    finally:
        _rebind({id(ours): theirs for theirs, ours in PAIRS})


def _rebind(replacements: Mapping[int, type]) -> None:
    """In every other module, point the names of some objects, given by their ids, to new ones."""
    for name, module in list(sys.modules.items()):
        if name != __name__ and issubclass(type(module), ModuleType):
            # Plain access to an attribute would make a lazily imported module load.
            namespace = object.__getattribute__(module, "__dict__")
            for key, value in list(namespace.items()):
                if id(value) in replacements:
                    namespace[key] = replacements[id(value)]
