"""`NUTS(model)` beside Stan, on posteriors of many kinds that other people wrote."""

from ..harness import machine, worker_parser
from .compare import compare, measure
from .problems import DEVELOPED, HELD_OUT, PROBLEMS

if __name__ == "__main__":
    parser = worker_parser(__doc__)
    parser.add_argument("--held-out", action="store_true", help="and not those developed on")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if options.worker:
        measure(*options.worker)
    else:
        names = options.problems or (HELD_OUT if options.held_out else DEVELOPED)
        print(machine(), compare(names, options.seed)[0], sep="\n\n")
