"""What `check_kernel` found."""

from dataclasses import dataclass
from typing import NamedTuple


class Finding(NamedTuple):
    """The outcome of one check in a `CheckReport`.

    Attributes:
        check: The name of the check, such as `"round trip"` or `"invariance"`.
        passed: Whether the kernel passed it, or `None` if the check could not be made.
        detail: What was measured, what went wrong, or why the check was skipped.

    Examples:
        >>> def model():
        ...     pyro.sample("x", dist.Normal(0.0, 1.0))
        >>> report = pi.check_kernel(pi.RandomWalk(model), num_draws=100)
        >>> [finding.check for finding in report.findings]
        ['invariance']
    """

    check: str
    passed: bool | None
    detail: str


@dataclass(frozen=True)
class CheckReport:
    """What `check_kernel` found.

    The report is true if no check failed, so a check that was skipped does not count against it. It
    prints one line for each check. In pytest, `assert report, report` shows them all on a failure.

    Attributes:
        findings: A `Finding` for each check, in the order in which they were made.
        failures: The findings of the checks that failed.

    Examples:
        This map is no involution, since it does not negate the step:

        >>> def model():
        ...     pyro.sample("x", dist.Normal(0.0, 1.0))
        >>> def auxiliary(q):
        ...     pyro.sample("step", dist.Normal(0.0, 1.0))
        >>> def shift(q, v):
        ...     return {"x": q["x"] + v["step"]}, v
        >>> report = pi.check_kernel(pi.InvolutiveMH(model, auxiliary, shift), num_draws=100)
        >>> bool(report), report.failures[0].check
        (False, 'round trip')
    """

    findings: tuple[Finding, ...]

    @property
    def failures(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.passed is False]

    def __bool__(self) -> bool:
        return not self.failures

    def __repr__(self) -> str:
        verdicts = {True: "passed ", False: "FAILED ", None: "skipped"}
        return "\n".join(f"{verdicts[f.passed]} {f.check}: {f.detail}" for f in self.findings)
