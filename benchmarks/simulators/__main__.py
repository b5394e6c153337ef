"""Solves per effective draw of `SurrogateHMC(model)`, beside emcee, tinyDA and pocoMC."""

from ..harness import machine, worker_parser
from .compare import compare, measure
from .peers import PEERS
from .problems import PROBLEMS

if __name__ == "__main__":
    parser = worker_parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=[], help="to run again")
    parser.add_argument("--seeds", type=int, default=3, help="how many")
    options = parser.parse_args()
    if options.worker:
        measure(*options.worker)
    else:
        print(machine(), compare(options.problems, options.peers, options.seeds)[0], sep="\n\n")
