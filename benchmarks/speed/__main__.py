"""NUTS beside Stan, NumPyro and nutpie on eleven models, from a cold start and after warm-up."""

from ..harness import machine, worker_parser
from .compare import MODELS, PEERS, compare, measure

if __name__ == "__main__":
    parser = worker_parser(__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--seeds", type=int, default=3, help="how many")
    parser.add_argument("--other-mass", action="store_true", help="the peers' worse setting")
    options = parser.parse_args()
    if options.worker:
        measure(*options.worker)
    else:
        found, _ = compare(options.models, options.peers, options.seeds, options.other_mass)
        print(machine(), found, sep="\n\n")
