"""`NUTS(model)` on the hard suite beside Stan and nutpie, each with the better of its metrics."""

from ..harness import machine, worker_parser
from .compare import compare, measure
from .models import SUITE

if __name__ == "__main__":
    parser = worker_parser(__doc__)
    parser.add_argument("--models", nargs="+", choices=SUITE, default=list(SUITE))
    parser.add_argument(
        "--peers", nargs="*", choices=["stan", "nutpie"], default=[], help="to run again, for hours"
    )
    parser.add_argument("--seeds", type=int, default=3, help="how many")
    parser.add_argument("--errors", action="store_true", help="against a long run of Stan")
    options = parser.parse_args()
    if options.worker:
        measure(*options.worker)
    else:
        found, _ = compare(options.models, options.peers, options.seeds, options.errors)
        print(machine(), found, sep="\n\n")
