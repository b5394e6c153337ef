"""A classifier that learns where a simulator fails.

A failed solve has no outputs to fit. Without the classifier, a surrogate would go on leading its
chain into a region where an ODE blows up, however many solves had failed there.
"""

import copy

import torch
from torch import Tensor, nn

from .optimiser import Soap

WIDTH, STEPS, BATCH, LEARNING_RATE = 32, 600, 256, 1e-2
FEWEST = 8  # failures, from which it is trained


class FailureClassifier(nn.Module):
    """It gives minus the log chance that a solve succeeds, which is zero until it is trained."""

    is_trained: Tensor

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.register_buffer("is_trained", torch.zeros(()))
        self.log_odds = nn.Sequential(
            nn.Linear(inputs, WIDTH),
            nn.SiLU(),
            nn.Linear(WIDTH, WIDTH),
            nn.SiLU(),
            nn.Linear(WIDTH, 1),
        )

    def forward(self, x: Tensor) -> Tensor:
        """The last two axes of `x` are the calls of one evaluation, which must all succeed, and the
        standardised inputs of each."""
        return self.is_trained * nn.functional.softplus(self.log_odds(x)).sum((-2, -1))

    def fit(self, succeeded: Tensor, failed: Tensor) -> None:
        """Train it further by maximum likelihood, on inputs with a first axis for the cases."""
        if len(failed) < FEWEST:
            return
        self.is_trained.fill_(1)
        trained, x = copy.deepcopy(self).float().requires_grad_(), torch.cat([succeeded, failed])
        optimiser, x = Soap(trained.parameters()), x.float()
        for step, rows in enumerate(torch.randint(len(x), (STEPS, BATCH), device=x.device)):
            with torch.enable_grad():
                penalties = trained(x[rows])
                of_failure = -(-(-penalties - 1e-12).expm1()).log()
                loss = torch.where(rows < len(succeeded), penalties, of_failure).mean()
            optimiser.descend(loss, LEARNING_RATE * min((step + 1) / 50, 1 - step / STEPS))
        self.load_state_dict(trained.state_dict())
