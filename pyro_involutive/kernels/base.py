"""What all kernels share: their common arguments and Pyro's protocol."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor
from torch.distributions.transforms import identity_transform

from ..moves.accept import RULES
from ..native import Abort
from ..target.binding import InitStrategy, Request, bind, model_of_potential
from ..target.black_box import Ledger
from ..target.density import Density
from ..target.layout import Values, quoted
from ..target.potential import Potential
from ..target.program import Program
from ..target.structures import tracing_obstacle
from ..workers import Workers
from .chain import Conditions, InvalidStart, Markov
from .course import Course, Pupil
from .engine import CompileMode, report_fallback
from .feed import Feed
from .padding import Padded, Shapes, envelope, scout, structure_varies
from .tally import standstill


class Kernel(MCMCKernel):
    """The base of every kernel. These arguments are common to all of them.

    Args:
        model: A Pyro model.
        potential_fn: Instead of a model, minus the log density as a function of a dict of
            unconstrained tensors. `MCMC` then needs `initial_params`.
        sites: The latent sites to update, by name or by a pattern such as "mu_*". The others keep
            their values.
        init_strategy: One of Pyro's `init_to_*`. By default, uniform on (-2, 2) in unconstrained
            coordinates.
        compile: "auto" compiles what it can and warns of the rest, True raises instead of
            warning, and False runs eagerly.
        acceptance: "metropolis" or "barker".
        transforms: Per site, a bijection from constrained to unconstrained space. With a model it
            replaces the automatic one. With `potential_fn` it only maps the draws back.
        max_plate_nesting: As in Pyro. By default it is read from the model.
        max_shapes: Where sites come, go or grow, the room that the draws leave for each. By
            default, twice what the prior and a short run show.
        jit_compile, jit_options, ignore_jit_warnings: Pyro's arguments, accepted and unused.
    """

    _moves_discrete_sites = False
    _survives_jumps = False
    _uses_gradient = False

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        potential_fn: Callable[[Values], Tensor] | None = None,
        *,
        sites: Collection[str] | None = None,
        init_strategy: InitStrategy | None = None,
        compile: CompileMode = "auto",
        acceptance: str = "metropolis",
        transforms: Mapping[str, Any] | None = None,
        max_plate_nesting: int | None = None,
        max_shapes: Mapping[str, Sequence[int]] | None = None,
        jit_compile: bool = False,
        jit_options: Any = None,
        ignore_jit_warnings: bool = False,
    ) -> None:
        if (model is None) == (potential_fn is None):
            raise ValueError("Pass either a model or a potential_fn.")
        if not callable(model if potential_fn is None else potential_fn):
            raise TypeError("The model or potential_fn must be callable.")
        if not (isinstance(compile, bool) or compile == "auto"):
            raise ValueError(f'compile must be "auto", True or False, not {compile!r}.')
        if acceptance not in RULES:
            raise ValueError(
                f"acceptance must be one of {quoted(list(RULES))}, not {acceptance!r}."
            )
        if sites is not None and not sites:
            raise ValueError("sites is empty. Leave it out to update every site.")
        self.model, self.potential_fn = model, potential_fn
        self.sites = [sites] if isinstance(sites, str) else sites and list(sites)
        self._init_strategy, self._compile, self._acceptance = init_strategy, compile, acceptance
        self._user_transforms, self._max_plate_nesting = transforms, max_plate_nesting
        # The draws of a model go to the driver already constrained, so it has nothing to undo.
        self.transforms = dict(transforms or {}) if model is None else {}
        self._given_params: Values | None = None
        self._saved: list[str] | None = None
        self._diagnostics: dict[str, Any] = {}
        self._max_shapes, self._is_open = max_shapes, False
        self._names: list[str] = []
        self._warned: set[str] = set()
        self._feed: Feed | None = None

    @abstractmethod
    def _start_chain(self, density: Density, start: Values, conditions: Conditions) -> Markov: ...

    def _start_open_chain(self, density: Density, start: Values, conditions: Conditions) -> Markov:
        """The chain for a model whose structure changes, if the kernel `_survives_jumps`."""
        raise NotImplementedError

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        self._feed = None
        course = self._course(warmup_steps, args, kwargs, self._given_params)
        self._names, self._is_open = course.names, course.density.is_open
        _require_sites("save_params", self._saved, self._names)
        self._feed = Feed(course, course.density.draw_dtype)
        if self.model is not None:
            self.transforms = dict.fromkeys(self._feed.initial, identity_transform)

    def sample(self, params: Values) -> Values:
        return self._running().after(params)

    def logging(self) -> dict[str, str]:
        return self._running().logging()

    def diagnostics(self) -> dict[str, Any]:
        """Counts since warm-up ended, the tuned values, and which path ran."""
        if self._feed is not None:
            self._diagnostics = self._feed.diagnostics()
            if message := standstill(self._diagnostics):
                warnings.warn(message, stacklevel=2)
        return self._diagnostics

    def cleanup(self) -> None:
        self._given_params = self._feed = None

    @property
    def initial_params(self) -> Values | None:
        """Where the chain starts. Like Pyro's kernels, it takes unconstrained values."""
        return self._given_params if self._feed is None else self._feed.initial

    @initial_params.setter
    def initial_params(self, params: Values) -> None:
        self._given_params = params

    @property
    def save_params(self) -> list[str]:
        """Sorted, since the driver flattens in this order and unflattens in sorted order."""
        return self._saved if self._saved is not None else self._names

    @save_params.setter
    def save_params(self, names: Collection[str]) -> None:
        self._saved = sorted(set(names))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_feed": None}

    def _course(
        self,
        warmup_steps: int,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        initial_params: Values | None,
        workers: Workers | None = None,
    ) -> Course:
        """A new chain. The kernel itself keeps nothing of it."""
        pupils: list[Pupil] = []
        conditions = self._conditions(warmup_steps)._replace(workers=workers, enrol=pupils.append)
        with Ledger() as ledger:
            density, start = self._bind(args, kwargs, initial_params)
            shapes = self._room_for_jumps(density, start, warmup_steps)
            density = replace(density, is_open=shapes is not None)
            names = sorted(shapes or density.names)
            self._check_sites(names)
            self._check_coverage(density)
            chain = self._start(density, start, conditions)
        chain = Padded(chain, shapes) if shapes else chain
        return Course(chain, density, start, names, ledger, pupils, warmup_steps)

    def _bind(
        self, args: tuple[Any, ...], kwargs: dict[str, Any], initial_params: Values | None = None
    ) -> tuple[Density, Values]:
        if self.model is not None:
            program = Program(self.model, args, kwargs)
        elif initial_params:
            assert self.potential_fn is not None
            program = Program(partial(model_of_potential, self.potential_fn, initial_params))
        else:
            raise ValueError(
                "A potential_fn needs initial_params={name: tensor} in MCMC or sample."
            )
        return bind(program, self._request(initial_params))

    def _request(self, initial_params: Values | None = None) -> Request:
        return Request(
            held_discrete=self._holds,
            differentiated=self._differentiates,
            gaussian_reference=self._whitens,
            init_strategy=self._init_strategy,
            initial_params=initial_params,
            transforms=self._user_transforms if self.model is not None else None,
            max_plate_nesting=self._max_plate_nesting,
        )

    def _updates(self, name: str, is_discrete: bool = False) -> bool:
        if is_discrete and not self._moves_discrete_sites:
            return False
        return self.sites is None or any(_matches(name, pattern) for pattern in self.sites)

    def _holds(self, name: str) -> bool:
        return self._moves_discrete_sites

    def _differentiates(self, name: str) -> bool:
        return self._uses_gradient and self._updates(name)

    def _learns(self) -> bool:
        """Whether warm-up trains a surrogate."""
        return False

    def _whitens(self, name: str) -> bool:
        return False

    def _continuous_sites(self, density: Density) -> list[str]:
        return [name for name in density.continuous if self._updates(name)]

    def _potential(self, density: Density, start: Values) -> Potential:
        """The potential on the unconstrained coordinates of this kernel's sites."""
        names = self._continuous_sites(density)
        if not names:
            raise ValueError(f"{type(self).__name__} moves continuous sites, and was given none.")
        return Potential(density, density.unconstrained(names), start, self._uses_gradient)

    def _check_sites(self, names: Collection[str]) -> None:
        unmatched = [p for p in self.sites or () if not any(_matches(name, p) for name in names)]
        _require_sites("sites", unmatched, names)

    def _start(self, density: Density, start: Values, conditions: Conditions) -> Markov:
        begin = self._start_open_chain if density.is_open else self._start_chain
        return begin(density, start, conditions)

    def _room_for_jumps(self, density: Density, start: Values, warmup_steps: int) -> Shapes | None:
        """The shapes of the draws, if this kernel could change the model's structure."""
        may_jump = self._moves_discrete_sites and self._survives_jumps
        if not may_jump or density.summed or density.whitened:
            return None
        if (obstacle := tracing_obstacle(density, start)) is None:
            return None

        def scouting_chain(steps: int) -> Markov:
            start = bind(density.program, self._request())[1]
            return self._start_open_chain(
                replace(density, is_open=True),
                start,
                self._conditions(steps)._replace(compile=False),
            )

        draws = scout(density.program, scouting_chain, warmup_steps)
        if self._compile and not structure_varies(draws):  # Otherwise eager jumps are no surprise.
            report_fallback("The model", obstacle, self._compile, self._warn)
        return envelope(draws, self._max_shapes or {})

    def _advance_unpadded(self, values: Values, steps: int) -> Values | None:
        """For `check_kernel`: a few steps from `values`, or None if that is no valid start."""
        feed = self._running()
        chain = feed.course.chain
        chain = chain.inner if isinstance(chain, Padded) else chain
        with feed.course.ledger:
            try:
                chain.move_to(
                    {n: x for n, x in values.items() if self._is_open or n in feed.initial}
                )
                for _ in range(steps):
                    chain.step()
            except (Abort, InvalidStart):
                return None
        return chain.values()

    def _check_coverage(self, density: Density) -> None:
        """A lone kernel may leave sites at their starting values."""

    def _conditions(self, warmup_steps: int) -> Conditions:
        return Conditions(warmup_steps, RULES[self._acceptance], self._compile, self._warn)

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=2)

    def _running(self) -> Feed:
        if self._feed is None:
            raise RuntimeError("Call setup first, or pass the kernel to pyro.infer.MCMC.")
        return self._feed


def _matches(name: str, pattern: str) -> bool:
    return name == pattern or ("*" in pattern and fnmatchcase(name, pattern))


def _require_sites(argument: str, wanted: Collection[str] | None, names: Collection[str]) -> None:
    if unknown := sorted(set(wanted or ()) - set(names)):
        raise ValueError(
            f"{argument} names {quoted(unknown)}, but this kernel's latent sites are "
            f"{quoted(list(names))}."
        )
