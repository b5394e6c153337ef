"""Measures every figure of the README, and rewrites it and its tables in docs/benchmarks.md.

Finished runs are kept, so the command resumes if it is stopped, until the code changes.
"""

import argparse
import re
from pathlib import Path
from statistics import geometric_mean

from . import saas
from .breadth import compare as breadth
from .breadth.problems import DEVELOPED, HELD_OUT
from .harness import figure, machine, table
from .records import ROOT
from .simulators import compare as simulators

PUBLISHED, OURS = ("Boehm", "Bruno", "Sneyd"), ("diffusion", "lynx-hare", "epidemic")


def rewrite(page: Path, name: str, text: str) -> None:
    """Replace what a page has between `<!-- name -->` and `<!-- end -->`."""
    start, pattern = f"<!-- {name} -->", rf"<!-- {name} -->.*?(?=<!-- end -->)"
    content, count = re.subn(
        pattern, lambda _: f"{start}\n\n{text}\n\n", page.read_text("utf-8"), flags=re.DOTALL
    )
    if count != 1:
        raise SystemExit(f"{page} must have one {start}, followed by <!-- end -->.")
    page.write_text(content, "utf-8")


def row(problems: str, measure: str, peer: str, ratios) -> list[str]:
    return [problems, measure, peer, f"**{figure(geometric_mean(ratios))}**", figure(min(ratios))]


def main() -> None:
    tables = {}
    tables["held out"], unseen = breadth.compare(HELD_OUT)
    tables["developed"], _ = breadth.compare(DEVELOPED)
    tables["saas"], gp = saas.compare(["ours", "NumPyro"])
    tables["simulators"], solves = simulators.compare(PUBLISHED + OURS)
    rows = [
        row(
            f"{len(unseen)} posteriors, not developed on",
            "second, from a cold start",
            "Stan",
            unseen,
        ),
        row("BoTorch's SAAS GP, 2 sizes", "second, from a cold start", "NumPyro", gp["NumPyro"]),
        row(
            "3 published ODE models, without a gradient", "solve", "emcee", solves[: len(PUBLISHED)]
        ),
    ]
    summary = table(["Problems", "Effective draws per", "Peer", "Our ratio", "Worst case"], rows)
    rewrite(ROOT / "README.md", "figures", summary)
    for name, text in (tables | {"machine": f"The machine of these tables: {machine()}."}).items():
        rewrite(ROOT / "docs/benchmarks.md", name, text)
    print(machine(), summary, sep="\n\n")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
