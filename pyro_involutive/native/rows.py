"""Memory that a loop writes one row at a time, without copying the others."""

from torch import Tensor

from .active import active_tracer
from .graph import current_scope
from .memory import live, storage_of


class Rows:
    """A float64 matrix that keeps its contents between calls. Indices must be in range."""

    def __init__(self, like: Tensor, count: int) -> None:
        self.data = live(like.new_zeros(count, like.numel()))
        self._example = like.new_zeros(like.shape)

    def __setitem__(self, index: Tensor, row: Tensor) -> None:
        if tracer := active_tracer():
            reads = [view.stored() for view in tracer.read((index, row))]
            current_scope().routine(
                f"COPY({self._at()}, {{r[1]}}, {row.numel()});", reads, effect=True
            )
        else:
            self.data[int(index)] = row.reshape(-1)

    def __getitem__(self, index: Tensor) -> Tensor:
        tracer, size = active_tracer(), self._example.numel()
        if tracer is None:
            return self.data[int(index)].view_as(self._example).clone()
        reads = [view.stored() for view in tracer.read(index)]
        row = current_scope().routine(
            f"COPY({{w[0]}}, {self._at()}, {size});", reads, [size], effect=True
        )
        return tracer.stand_ins(self._example, row)

    def _at(self) -> str:
        link = current_scope().link(storage_of(self.data))
        return f"(double *)links[{link}] + (i64)*{{r[0]}} * {self._example.numel()}"
