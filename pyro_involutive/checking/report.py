"""What `check_kernel` found."""

from dataclasses import dataclass
from typing import NamedTuple


class Finding(NamedTuple):
    check: str
    passed: bool | None  # None if the check could not be made
    detail: str


@dataclass(frozen=True)
class CheckReport:
    """True if no check failed. In pytest, `assert report, report` prints every finding."""

    findings: tuple[Finding, ...]

    @property
    def failures(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.passed is False]

    def __bool__(self) -> bool:
        return not self.failures

    def __repr__(self) -> str:
        verdicts = {True: "passed ", False: "FAILED ", None: "skipped"}
        return "\n".join(f"{verdicts[f.passed]} {f.check}: {f.detail}" for f in self.findings)
