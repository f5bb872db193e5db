"""Records a function's tensor operations once, and replays them without Python or autograd.

On small tables nearly all of a gradient's time goes to calling modules, making views and building
a graph, and these are the same at every step. A replay writes each result into the memory that
the recording left, as a CUDA graph does, so views stay valid and constants are not recomputed.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

# Their public functions take the operator's own arguments and `out`, and are quicker to call.
_ARITHMETIC = {"add", "sub", "mul", "div"}
_DIRECT = _ARITHMETIC | {
    *("addcmul", "bmm", "cat", "clamp", "cosh", "exp", "expm1", "log", "log1p", "mm", "neg"),
    *("pow", "reciprocal", "rsqrt", "sigmoid", "sinh", "sum", "tanh", "where"),
}
_SHAPE_ONLY = ("empty_like", "full_like", "new_", "ones_like", "zeros_like")


class _Call(NamedTuple):
    operator: Any
    args: list[Any]
    kwargs: dict[str, Any]
    result: Any
    reads: set[int]
    writes: set[int]


def _alias(value: Any, memory: set[int]) -> Any:
    """The same memory, in a tensor whose shape no later operation can change. It is noted too."""
    if isinstance(value, Tensor):
        if address := value.untyped_storage().data_ptr():
            memory.add(address)
        return value.detach()
    return [_alias(part, memory) for part in value] if isinstance(value, (list, tuple)) else value


class _Kind(NamedTuple):
    name: str
    is_view: bool
    is_mutable: bool
    is_random: bool
    reads_values: bool


@cache
def _kind(operator: Any) -> _Kind:
    tags = set(operator.tags)
    return _Kind(
        operator.overloadpacket.__name__,
        operator.is_view or torch.Tag.inplace_view in tags,
        operator._schema.is_mutable,
        torch.Tag.nondeterministic_seeded in tags,
        bool({torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & tags),
    )


def _depends_on_values(call: _Call) -> bool:
    """Whether its result's shape, or Python's next step, may change with the argument's values."""
    if call.operator is torch.ops.aten.index.Tensor:  # only a mask makes its shape change
        return any(index is not None and index.dtype == torch.bool for index in call.args[1])
    return _kind(call.operator).reads_values


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[_Call] = []

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first fit would spend a second importing the compiler

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        kind = _kind(func)
        if not kind.is_view:
            reads: set[int] = set()
            writes: set[int] = set()
            options = {name: _alias(value, reads) for name, value in kwargs.items()}
            call = _Call(func, _alias(args, reads), options, _alias(result, writes), reads, writes)
            if kind.name.startswith(_SHAPE_ONLY):
                reads.clear()
            # Any other result that shares an argument's memory is a view in all but name.
            if kind.is_mutable or not writes & reads:
                self.calls.append(call)
        return result


def _step(call: _Call) -> Callable[[], Any]:
    operator, args, kwargs, result = call[:4]
    name = _kind(operator).name
    if name.rstrip("_") in _ARITHMETIC and result.dtype == torch.double:
        args = [a if isinstance(a, Tensor) else result.new_full((), a) for a in args]
    if _kind(operator).is_mutable:
        if name.endswith("_") and hasattr(Tensor, name) and name != "index_put_":
            return partial(getattr(Tensor, name), *args, **kwargs)
        return partial(operator, *args, **kwargs)
    if name in _DIRECT and (name != "sum" or len(args) > 1):
        return partial(getattr(torch, name), *args, **kwargs, out=result)
    if name == "clone":
        return partial(result.copy_, args[0])
    if isinstance(result, Tensor):
        return lambda: result.copy_(operator(*args, **kwargs))
    return lambda: [a.copy_(b) for a, b in zip(result, operator(*args, **kwargs), strict=True)]


def _agree(replayed: Tensor, plain: Tensor) -> bool:
    """Whether they differ by no more than rounding."""
    if replayed.shape != plain.shape:
        return False
    tolerance = torch.finfo(plain.dtype).eps ** 0.5
    typical = plain.nan_to_num(0, 0, 0).abs().nanmedian().nan_to_num()
    near = (replayed - plain).abs() <= tolerance * (plain.nan_to_num(0, 0, 0).abs() + typical)
    return bool((near | (replayed == plain) | (replayed.isnan() & plain.isnan())).all())


class Tape:
    """`function`, for arguments shaped like `example`; `first` is its result on the example.

    Every other tensor that the function reads counts as a constant. One that branches on its
    argument's values, or draws random numbers, is simply called again each time. So is one whose
    first replay at another point differs from a plain call. A function that may run a user's code
    must not be recorded at all: see `may_record`.
    """

    def __init__(self, function: Callable[[Tensor], tuple[Tensor, ...]], example: Tensor) -> None:
        self.function = function
        self.argument = example.detach().clone()
        with _Recorder() as recorder:
            self.results = function(self.argument)
        self.first = tuple(result.clone() for result in self.results)
        self.is_checked = False
        self.calls = recorder.calls
        varying = {self.argument.untyped_storage().data_ptr()}
        count = 0
        while count < len(varying):  # again, as memory may start constant and then be added to
            count = len(varying)
            for call in self.calls:
                if call.reads & varying:
                    varying |= call.writes
        needed = [call for call in self.calls if (call.reads | call.writes) & varying]
        self.replayable = not any(map(_depends_on_values, needed)) and not any(
            _kind(call.operator).is_random for call in self.calls
        )
        self.steps = [
            _step(call)
            for call in needed
            if self.replayable and call.writes and "empty" not in _kind(call.operator).name
        ]

    def __call__(self, argument: Tensor) -> tuple[Tensor, ...]:
        if not self.replayable:
            return self.function(argument)
        if self.is_checked or torch.equal(argument, self.argument):
            return self._replay(argument)
        replayed = self._replay(argument)
        plain = self.function(argument)
        self.is_checked = True
        self.replayable = all(map(_agree, replayed, plain))
        return replayed if self.replayable else plain

    def _replay(self, argument: Tensor) -> tuple[Tensor, ...]:
        with torch.inference_mode():
            self.argument.copy_(argument)
            for step in self.steps:
                step()
        return tuple(result.clone() for result in self.results)


class Replayed:
    """A function from `... x n x d` points to their values and gradients, on tapes."""

    def __init__(self, function: Callable[[Tensor], tuple[Tensor, Tensor]]) -> None:
        self.function = function
        self.tapes: dict[int, Tape] = {}

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        count = points.shape[-2]
        # As starts finish, padding them to a tape that exists is quicker than recording another.
        size = min((size for size in self.tapes if size >= count), default=None)
        if size is None:
            self.tapes[count] = Tape(self.function, points)
            value, gradient = self.tapes[count].first
        elif size == count:
            value, gradient = self.tapes[size](points)
        else:
            padding = points[..., :1, :].expand(*points.shape[:-2], size - count, -1)
            value, gradient = self.tapes[size](torch.cat([points, padding], -2))
            value = value[..., :count]
            gradient = gradient[..., :count, :]
        return value, gradient
