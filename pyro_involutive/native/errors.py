"""How tracing, compiling and compiled code fail."""

import torch


class Unsupported(Exception):
    """The function cannot become machine code here. It still runs eagerly."""


class Abort(Exception):
    """A recoverable failure. The innermost `attempt` returns its positive `code`."""

    def __init__(self, code: int, message: str) -> None:
        super().__init__(code, message)
        self.code = code

    def __str__(self) -> str:
        return str(self.args[1])


class OtherPath(Exception):
    """A call has left the path that its program was traced on."""


# Statuses of compiled code. Zero is success; `attempt` recovers from the positive ones.
LINALG_ERROR = 1
PYTHON_ERROR = -1
INDEX_ERROR = -2
WRONG_ASSUMPTION = -3  # The trace does not hold for these arguments, so the call is redone eagerly.
OTHER_PATH = -4


def status_of(error: BaseException) -> int:
    if isinstance(error, Abort):
        return error.code
    return LINALG_ERROR if isinstance(error, torch.linalg.LinAlgError) else PYTHON_ERROR
