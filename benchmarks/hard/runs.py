"""What one sampler did on one model, and a folder that keeps it."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

CHAINS, WARMUP, DRAWS = 4, 1000, 1000


@dataclass
class Run:
    draws: dict[str, np.ndarray]  # by site, with the axes chain and draw first
    seconds: float  # from the model's source to the draws, on one core
    gradients: int  # after warm-up
    divergences: int
    warnings: list[str] = field(default_factory=list)

    def save(self, path: Path) -> None:
        figures = json.dumps({key: x for key, x in asdict(self).items() if key != "draws"})
        np.savez(partial := path.with_suffix(".partial.npz"), _figures=figures, **self.draws)
        partial.replace(path)

    @staticmethod
    def load(path: Path) -> "Run":
        with np.load(path) as file:
            draws = dict(file)
        return Run(draws, **json.loads(str(draws.pop("_figures"))))

    def scalars(self) -> dict[str, np.ndarray]:
        flat = {name: x.reshape(*x.shape[:2], -1) for name, x in self.draws.items()}
        return {f"{name}[{i}]": x[..., i] for name, x in flat.items() for i in range(x.shape[2])}
