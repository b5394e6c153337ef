"""The error in log Z and the cold wall time of `Tempering(NUTS(model))` and of nested samplers."""

import math
import subprocess
import time
from statistics import fmean

from ..harness import in_new_process, print_header, print_row, report, worker_parser
from .problems import PROBLEMS, random_pair
from .samplers import SAMPLERS, with_ours


def compare(name: str, sampler: str, seeds: int, limit: float) -> None:
    try:
        runs = [
            in_new_process(str(__package__), name, sampler, seed, timeout=limit)
            for seed in range(seeds)
        ]
    except subprocess.TimeoutExpired:
        print_row(name, sampler, f"over {limit:.0f}", "", "", "")
        return
    misses = [run["log_z"] - PROBLEMS[name](seed).log_z for seed, run in enumerate(runs)]
    seconds, error, calls = (fmean(x[key] for x in runs) for key in ("seconds", "error", "calls"))
    actual = math.sqrt(fmean(x**2 for x in misses))
    print_row(name, sampler, f"{seconds:.1f}", f"{actual:.3f}", f"{error:.3f}", f"{calls:,.0f}")


def print_coverage(seeds: int) -> None:
    runs = [with_ours(random_pair(2, seed), seed, 1000) for seed in range(seeds)]
    truth = random_pair(2, 0).log_z
    covered = sum(abs(log_z - truth) < 2 * error for log_z, error, _ in runs)
    error = fmean(error for _, error, _ in runs)
    print(f"Two errors, of {error:.4f} on average, cover the truth in {covered} of {seeds} runs.")


if __name__ == "__main__":
    parser = worker_parser(__doc__)
    parser.add_argument("--problems", nargs="*", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--seeds", type=int, default=3, help="how many")
    parser.add_argument("--limit", type=float, default=1800, help="seconds for one run")
    parser.add_argument("--coverage", type=int, default=100, help="seeds of the small problem")
    options = parser.parse_args()
    if options.worker:
        name, sampler, seed = options.worker
        start = time.perf_counter()
        log_z, error, calls = SAMPLERS[sampler](PROBLEMS[name](int(seed)), int(seed))
        report(log_z=log_z, error=error, calls=calls, seconds=time.perf_counter() - start)
    else:
        print_header("problem", "sampler", "seconds", "RMS error", "stated error", "evaluations")
        for name in options.problems:
            for sampler in options.samplers:
                compare(name, sampler, options.seeds, options.limit)
        if options.coverage:
            print_coverage(options.coverage)
