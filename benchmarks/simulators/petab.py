"""Published ODE models with their measurements, from a clone of the PEtab benchmark collection.

The priors are uniform between the bounds, on each parameter's stated scale. A black box solves the
SBML model with libRoadRunner and returns the observables, and the noise levels stay in the Pyro
model. The reader takes normal noise whose level is a number or a parameter, and no
pre-equilibration.
"""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import sympy
import torch

import pyro_involutive as pi

from ..data import FOLDER, existing

TO_SCALE = {"lin": np.asarray, "log": np.log, "log10": np.log10}
BASES = {"lin": 0.0, "log": math.e, "log10": 10.0}  # Zero stands for no logarithm.


def _table(folder: Path, kind: str) -> pd.DataFrame:
    (path,) = folder.glob(f"{kind}*.tsv")
    return pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)


def _expression(formula: str) -> sympy.Expr:
    """Parse a formula in which every name is a symbol, even one such as `beta` or `S`."""
    functions = {"exp": sympy.exp, "log": sympy.log, "sqrt": sympy.sqrt}
    numbers = {"Symbol": sympy.Symbol, "Integer": sympy.Integer, "Float": sympy.Float}
    return sympy.parse_expr(formula.replace("^", "**"), global_dict=functions | numbers)


def _filled(row: pd.Series, kind: str) -> sympy.Expr:
    """Return a measurement's formula for the "observable" or the "noise", with its own values."""
    given = filter(None, row.get(f"{kind}Parameters", "").split(";"))
    return _expression(row[f"{kind}Formula"]).subs(
        {
            sympy.Symbol(f"{kind}Parameter{number}_{row.observableId}"): _expression(text)
            for number, text in enumerate(given, 1)
        }
    )


def _unscaled(x, bases):
    """Undo each parameter's logarithm, in NumPy or in torch."""
    is_plain = bases == 0
    return is_plain * x + ~is_plain * (bases + is_plain) ** x


class Experiment:
    """The measurements under one condition, which take one solve."""

    def __init__(self, settings: dict[str, str], rows: pd.DataFrame) -> None:
        self.settings = settings
        self.times, places = np.unique([0.0, *rows.time.astype(float)], return_inverse=True)
        self.parts = []  # for each formula: a function, its arguments, its rows and their times
        for formula in dict.fromkeys(rows.formula):
            symbols, is_own = sorted(formula.free_symbols, key=str), rows.formula == formula
            function, names = sympy.lambdify(symbols, formula), list(map(str, symbols))
            self.parts.append((function, names, rows.index[is_own], places[1:][is_own]))
        self.names = {name for _, names, _, _ in self.parts for name in names}


class Petab:
    """One problem of the collection. Its vector `x` holds the estimated parameters, scaled."""

    def __init__(self, name: str) -> None:
        import roadrunner

        folder = existing(FOLDER / "petab" / "Benchmark-Models" / name)
        parameters = _table(folder, "parameters").set_index("parameterId")
        free, fixed = (parameters[parameters.estimate == flag] for flag in "10")
        self.names, self._fixed = list(free.index), fixed.nominalValue.astype(float).to_dict()
        self.lower, self.upper = (
            np.array([TO_SCALE[x.parameterScale](float(x[key])) for _, x in free.iterrows()])
            for key in ("lowerBound", "upperBound")
        )
        self._bases = free.parameterScale.map(BASES).to_numpy(float)

        rows = _table(folder, "measurement").merge(_table(folder, "observables"), on="observableId")
        if any(rows.get("preequilibrationConditionId", [])) or (
            set(rows.get("noiseDistribution", [])) - {"", "normal"}
        ):
            raise ValueError(f"{name} has a pre-equilibration, or noise that is not normal.")
        scales = rows.get("observableTransformation", pd.Series("", rows.index)).replace("", "lin")
        self._scales = {scale: (scales == scale).to_numpy() for scale in set(scales)}
        self.seen = self._scaled(rows.measurement.to_numpy(float))
        self._read_noise([str(_filled(row, "noise")) for _, row in rows.iterrows()])

        rows["formula"] = [_filled(row, "observable") for _, row in rows.iterrows()]
        conditions = _table(folder, "experimentalCondition").set_index("conditionId")
        conditions = conditions.drop(columns="conditionName", errors="ignore")
        self._experiments = [
            Experiment({key: x for key, x in conditions.loc[label].items() if x}, own)
            for label, own in rows.groupby("simulationConditionId")
        ]
        roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
        self._solver = solver = roadrunner.RoadRunner(str(*folder.glob("*.xml")))
        solver.integrator.relative_tolerance = 1e-8
        self._constants = set(solver.model.getGlobalParameterIds())
        self._species = set(solver.model.getFloatingSpeciesIds())
        needed = self._constants.union(
            *({*x.settings.values(), *x.names} for x in self._experiments)
        )
        self.inputs = [index for index, name in enumerate(self.names) if name in needed]

    def _read_noise(self, levels: list[str]) -> None:
        """Note each measurement's level, as an index into the parameters and then some numbers."""
        numbers = [x for x in dict.fromkeys(levels) if x not in self.names]
        self._numbers = np.array([self._fixed.get(x) or float(x) for x in numbers])
        self._levels = list(map([*self.names, *numbers].index, levels))

    def _scaled(self, observables: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            for scale, is_own in self._scales.items():
                observables[is_own] = TO_SCALE[scale](observables[is_own])
        return observables

    def solve(self, x: np.ndarray) -> np.ndarray:
        """Return the observables on their scales, for the parameters that are its `inputs`."""
        free = _unscaled(x, self._bases[self.inputs])
        values = self._fixed | {self.names[i]: v for i, v in zip(self.inputs, free, strict=True)}
        observables = np.empty(len(self.seen))
        for experiment in self._experiments:
            known = values | self._simulate(experiment, values)
            for function, names, rows, places in experiment.parts:
                with np.errstate(all="ignore"):
                    series = function(*(known[name] for name in names))
                observables[rows] = np.broadcast_to(series, len(experiment.times))[places]
        return self._scaled(observables)

    def _simulate(self, experiment: Experiment, values: dict[str, float]) -> dict[str, np.ndarray]:
        """Return the time course of each quantity that the experiment's formulas need."""
        solver = self._solver
        settings = {key: x for key, x in values.items() if key in self._constants}
        for key, x in experiment.settings.items():
            settings[key] = values[x] if x in values else float(x)
        for key, x in settings.items():  # Set on the model itself, this does not compile it again.
            solver.model.setValue(f"init({self._selection(key)})", x)
        solver.resetAll()
        names = sorted(experiment.names - values.keys())
        try:
            selections = list(map(self._selection, names))
            found = solver.simulate(times=list(experiment.times), selections=selections)
        except RuntimeError as error:
            raise pi.SolverFailure from error
        return dict(zip(names, np.asarray(found).T, strict=True))

    def _selection(self, name: str) -> str:
        return f"[{name}]" if name in self._species else name

    def log_likelihood(self, x: np.ndarray) -> float:
        """That of the measurements on their scales, with its constant."""
        noise = np.append(_unscaled(x, self._bases), self._numbers)[self._levels]
        try:
            errors = (self.solve(x[self.inputs]) - self.seen) / noise
        except pi.SolverFailure:
            return -math.inf
        total = -(errors @ errors + np.log(2 * math.pi * noise**2).sum()) / 2
        return -math.inf if math.isnan(total) else total

    def model(self):
        box, prior = pi.black_box(self.solve), dist.Uniform(*map(torch.tensor, self.bounds))
        bases, numbers, seen = map(torch.tensor, (self._bases, self._numbers, self.seen))
        inputs, levels = torch.tensor(self.inputs), torch.tensor(self._levels)

        def model():
            x = pyro.sample("x", prior.to_event(1))
            noise = torch.cat([_unscaled(x, bases), numbers])[levels]
            pyro.sample("y", dist.Normal(box(x[inputs]), noise).to_event(1), obs=seen)

        return model

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.lower, self.upper
