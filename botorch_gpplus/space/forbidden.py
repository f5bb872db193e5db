"""Designs that must never be suggested, as rules over named columns."""

import copy
import math
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from botorch_gpplus.space.grammar import Node, RuleError, parse
from botorch_gpplus.tables import suggestion

# Maps `n x d` rows, and the columns that may move, to `n` values that are positive where it holds.
Margin = Callable[[Tensor, Collection[int]], Tensor]
_ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "//": partial(torch.div, rounding_mode="floor"),
    "%": operator.mod,
    "**": operator.pow,
}
_OPPOSITE = {"<": ">=", ">": "<=", "==": "!=", "in": "not in"}
_OPPOSITE |= {b: a for a, b in _OPPOSITE.items()}
_MIRRORED = {"<": ">", ">": "<", "<=": ">=", ">=": "<="}
_COMPARE = {">": operator.gt, ">=": operator.ge, "==": operator.eq, "!=": operator.ne}
# A number is taken for a label that it matches to this share: 0.1 + 0.2 is 0.30000000000000004.
LABEL_TOLERANCE = 1e-12


class Variable(NamedTuple):
    """What a name in a rule stands for.

    Attributes:
        read: Maps `n x d` rows to `n` numbers, or positions in `labels`. NaN if it has no value.
        columns: The columns in which that number has a slope.
        labels: Its values, if it is a choice.
        locate: Maps one of its values to its column and the coordinate there, if it has a column.
    """

    read: Callable[[Tensor], Tensor]
    columns: frozenset[int] = frozenset()
    labels: Sequence[Any] | None = None
    locate: Callable[[Any], tuple[int, float]] | None = None


class Switch(NamedTuple):
    """A column that a rule treats as on or off, such as an ingredient of a blend.

    Attributes:
        column: Which one.
        off: The coordinate at which its condition stops holding. Minus infinity is its lower bound.
        counted: Whether that condition stands in a `count`.
    """

    column: int
    off: float
    counted: bool


class Clause(NamedTuple):
    """A condition, with the switches that help to end it."""

    margin: Margin
    switches: tuple[Switch, ...] = ()


class Forbidden:
    """Rules that describe designs that are not allowed. They are parsed, and never run as code.

    A rule may contain column names, numbers, quoted labels, arithmetic, comparisons, `in`, `and`,
    `or` and `not`. `count(a > 0, b > 0, c > 0) > 2` holds if more than two of its conditions do.
    A comparison with NaN is neither true nor false. The rule then forbids the design only if it
    would hold either way.

    Args:
        rules: The rules, as text.
        names: The name of each column, in order.
        labels: A dict from the name of each categorical column to its labels, in the order of
            their codes.
        strict: Whether a label that its column does not have is an error. If False, such a label
            matches nothing.

    Example:
        >>> rules, labels = ["solvent == 'ether' and heat > 35"], {"solvent": ["ether", "toluene"]}
        >>> forbid = Forbidden(rules, ["heat", "solvent"], labels)
        >>> candidate, value = optimize_acqf_multi_source(acquisition, bounds, forbid=forbid)
    """

    def __init__(
        self,
        rules: Sequence[str],
        names: Sequence[str] | Mapping[str, Variable],
        labels: Mapping[str, Sequence[Any]] | None = None,
        *,
        strict: bool = True,
    ) -> None:
        self.rules = rule_list(rules)
        self.num_columns = None if isinstance(names, Mapping) else len(names)
        variables = names if isinstance(names, Mapping) else _columns(names, labels or {})
        self.clauses = [
            clause
            for rule in self.rules
            for clause in _Binder(rule, variables, strict).alternatives(parse(rule), negated=False)
        ]

    def __call__(self, X: Tensor) -> Tensor:
        """Map `... x d` rows to whether each is forbidden."""
        return (self.margins(X.detach().reshape(-1, X.shape[-1])) > 0).any(-1).view(X.shape[:-1])

    def margins(self, X: Tensor, free: Collection[int] = ()) -> Tensor:
        """Map `n x d` to `n x clauses`: how far inside each forbidden region a row lies.

        A margin is differentiable in the `free` columns, and infinite if they can't change it.
        """
        if self.num_columns not in (None, X.shape[-1]):
            raise RuleError(f"forbid names {self.num_columns} columns, but X has {X.shape[-1]}.")
        margins = [clause.margin(X.double(), free) for clause in self.clauses]
        return torch.stack(margins, -1) if margins else X[:, :0]

    def also_at(self, move: Callable[[Tensor], Tensor]) -> Self:
        """These rules, forbidding also each row that `move` takes to a forbidden one."""
        wider = copy.copy(self)
        moved = [c._replace(margin=partial(_moved, c.margin, move)) for c in self.clauses]
        wider.clauses = [*self.clauses, *moved]
        return wider


def rule_list(rules: Any) -> list[str]:
    """One rule or several, as a list, after checking their grammar."""
    if not isinstance(rules, str | list | tuple):
        raise RuleError(f"forbid must be a list of rules, such as ['heat > 35'], got {rules!r}.")
    rules = [rules] if isinstance(rules, str) else list(rules)
    for rule in rules:
        parse(rule)
    return rules


def _moved(clause: Margin, move: Callable[[Tensor], Tensor], X: Tensor, free: Any) -> Tensor:
    return clause(move(X), free)


def _columns(names: Sequence[str], labels: Mapping[str, Sequence[Any]]) -> dict[str, Variable]:
    if isinstance(names, str) or len(set(names)) < len(names):
        raise RuleError(f"names must list a different name for each column, got {names!r}.")
    for name in labels.keys() - set(names):
        raise RuleError(f"labels has {name!r}, which is not in names. {suggestion(name, names)}")
    return {name: _column(i, labels.get(name)) for i, name in enumerate(names)}


def _column(index: int, labels: Sequence[Any] | None) -> Variable:
    def locate(value: Any) -> tuple[int, float]:
        return index, value if labels is None else list(labels).index(value)

    return Variable(partial(torch.select, dim=-1, index=index), frozenset([index]), labels, locate)


class _Value(NamedTuple):
    """A bound operand. Text is read as a number that stands for it."""

    read: Callable[[Tensor], Tensor]
    columns: frozenset[int] = frozenset()
    is_text: bool = False


def _at_least(count: int, parts: Sequence[Clause]) -> Clause:
    """That `count` or more of `parts` hold. Its margin is the `count`-th largest of theirs."""
    if count == len(parts) == 1:
        return parts[0]

    def margin(X: Tensor, free: Collection[int]) -> Tensor:
        if not 0 < count <= len(parts):
            return X.new_full((len(X),), math.inf if count <= 0 else -math.inf)
        return torch.stack([part.margin(X, free) for part in parts]).topk(count, 0).values[-1]

    return Clause(margin, tuple(switch for part in parts for switch in part.switches))


def _compared(left: _Value, symbol: str, right: _Value) -> Margin:
    def margin(X: Tensor, free: Collection[int]) -> Tensor:
        a, b = left.read(X).unsqueeze(-1), right.read(X).reshape(len(X), -1 if len(X) else 1)
        gaps = (a - b).where(a != b, (a - b).nan_to_num())  # two equal infinities
        if symbol in ("==", "in"):
            holds, depth = (gaps == 0).any(-1), -gaps.abs().amin(-1)
            depth = depth.where(~holds, math.inf)
        elif symbol in ("!=", "not in"):
            depth = gaps.abs().amin(-1)
            holds = depth > 0
            depth = depth.where(holds, -math.inf)
        else:
            depth = gaps[:, 0] if symbol.startswith(">") else -gaps[:, 0]
            holds = depth >= 0 if symbol.endswith("=") else depth > 0
        if (left.columns | right.columns).isdisjoint(free):
            return torch.where(holds, math.inf, -math.inf).to(X)
        return (depth + holds.to(X) * torch.finfo(X.dtype).tiny).where(~depth.isnan(), -math.inf)

    return margin


class _Binder:
    """Checks a rule's tree against the variables, and turns it into functions of rows."""

    def __init__(self, rule: str, variables: Mapping[str, Variable], strict: bool) -> None:
        self.rule, self.variables, self.strict = rule, variables, strict
        self.vocabulary: dict[str, int] = {}

    def alternatives(self, node: Node, negated: bool, counted: bool = False) -> list[Clause]:
        """Conditions of which one must hold.

        Negations are pushed down to the comparisons, so that an undecided one stays undecided.
        """
        if node.kind == "not":
            return self.alternatives(node.operands[0], not negated, counted)
        if node.kind in ("and", "or"):
            groups = [self.alternatives(operand, negated, counted) for operand in node.operands]
        elif node.kind == "comparison":
            pairs = zip(pairwise(node.operands), node.operators, strict=True)
            groups = [
                self.comparison(a, _OPPOSITE[s] if negated else s, b, counted)
                for (a, b), s in pairs
            ]
        elif node.kind == "name" and {type(v) for v in self.variable(node).labels or ()} == {bool}:
            margin = _compared(self.value(node), "==", self.constant([not negated]))
            return [Clause(margin, self.switches(node, "==", not negated, counted))]
        else:
            raise RuleError(
                f"{node.text!r} is not a condition. Compare it with a value.", self.rule
            )
        if (node.kind == "or") != negated:
            return [part for group in groups for part in group]
        return [_at_least(len(groups), [_at_least(1, group) for group in groups])]

    def comparison(self, left: Node, symbol: str, right: Node, counted: bool) -> list[Clause]:
        if left.kind == "literal" and right.kind in ("name", "count"):
            left, symbol, right = right, _MIRRORED.get(symbol, symbol), left
        if left.kind == "count" and isinstance(right.value, float) and not counted:
            return self.counting(left.operands, symbol, right.value)
        is_order = symbol[0] in "<>"
        if not is_order:
            left, right = self.spelt(left, right), self.spelt(right, left)
        a, b = self.value(left), self.value(right)
        if a.is_text != b.is_text:
            raise RuleError(
                f"{left.text} and {right.text} can't be compared: they are a label and a number.",
                self.rule,
            )
        if a.is_text and is_order:
            raise RuleError(
                f"the labels of {left.text} have no order. Compare them with ==, != or in.",
                self.rule,
            )
        is_plain = (left.kind, right.kind) == ("name", "literal")
        switches = self.switches(left, symbol, right.value, counted) if is_plain else ()
        return [Clause(_compared(a, symbol, b), switches)]

    def counting(self, conditions: Sequence[Node], symbol: str, number: float) -> list[Clause]:
        """`count(conditions) symbol number`. At most k of n hold if at least n − k do not."""
        if symbol in ("==", "!="):
            sides = (">=", "<=") if symbol == "==" else (">", "<")
            both = [self.counting(conditions, side, number)[0] for side in sides]
            return [_at_least(2, both)] if symbol == "==" else both
        if negated := symbol.startswith("<"):
            symbol, number = _MIRRORED[symbol], len(conditions) - number
        parts = [_at_least(1, self.alternatives(c, negated, counted=True)) for c in conditions]
        too_few = sum(not _COMPARE[symbol](count, number) for count in range(len(parts) + 1))
        return [_at_least(too_few, parts)]

    def switches(self, name: Node, symbol: str, value: Any, counted: bool) -> tuple[Switch, ...]:
        """The switch that ends `name symbol value`, if there is one."""
        variable = self.variable(name)
        if variable.locate is None or symbol not in (_COMPARE if counted else [">"]):
            return ()
        if variable.labels is not None:
            ending = [label for label in variable.labels if not _COMPARE[symbol](label, value)]
            is_switch = len(ending) == 1 or (counted and ending)
            return (Switch(*variable.locate(ending[0]), counted),) if is_switch else ()
        column, off = variable.locate(value)
        # A counted ingredient that is off is absent, even if the rule overlooks a trace of it.
        off = -math.inf if counted and symbol.startswith(">") else off
        return () if symbol == "==" or math.isnan(off) else (Switch(column, off, counted),)

    def spelt(self, node: Node, other: Node) -> Node:
        """A literal that is matched against a choice, as that choice has it."""
        if other.kind != "name" or (labels := self.variable(other).labels) is None:
            return node
        if node.kind == "list":
            return node._replace(operands=tuple(self.spelt(item, other) for item in node.operands))
        if node.kind != "literal" or node.value in labels:
            return node
        if not isinstance(node.value, str):
            for label in (label for label in labels if not isinstance(label, str)):
                if math.isclose(label, node.value, rel_tol=LABEL_TOLERANCE):
                    return node._replace(value=label)
        if not self.strict:
            return node
        hint = suggestion(node.value, labels)
        raise RuleError(f"{node.text} is not a value of {other.value!r}. {hint}", self.rule)

    def variable(self, node: Node) -> Variable:
        if node.value in self.variables:
            return self.variables[node.value]
        hint = suggestion(node.value, self.variables)
        if any(node.value in (variable.labels or ()) for variable in self.variables.values()):
            hint = f"Did you mean the label {node.value!r}, in quotes?"
        raise RuleError(f"{node.value!r} is not a parameter. {hint}", self.rule)

    def constant(self, items: Sequence[Any]) -> _Value:
        """Reads as `n x len(items)`."""
        if len({isinstance(item, str) for item in items}) > 1:
            raise RuleError(f"{list(items)} mixes labels and numbers.", self.rule)
        known, is_text = self.vocabulary, isinstance(items[0], str)
        numbers = [float(known.setdefault(i, len(known)) if is_text else i) for i in items]
        return _Value(lambda X: X.new_tensor(numbers).expand(len(X), -1), is_text=is_text)

    def value(self, node: Node) -> _Value:
        if node.kind == "list":
            return self.constant([item.value for item in node.operands])
        if node.kind == "literal":
            single = self.constant([node.value])
            return single._replace(read=lambda X: single.read(X)[:, 0])
        if node.kind == "name":
            return self.named(self.variable(node))
        if node.kind == "count":
            raise RuleError(
                f"{node.text} must be compared with a number, outside any other count.", self.rule
            )
        if node.kind != "arithmetic":
            raise RuleError(
                f"{node.text!r} is a condition, but a value is needed there.", self.rule
            )
        parts = [self.value(operand) for operand in node.operands]
        for part, operand in zip(parts, node.operands, strict=True):
            if part.is_text:
                raise RuleError(
                    f"{operand.text} is a label, so it can't be used in arithmetic.", self.rule
                )

        def read(X: Tensor) -> Tensor:
            result = parts[0].read(X)
            for symbol, part in zip(node.operators, parts[1:], strict=True):
                result = _ARITHMETIC[symbol](result, part.read(X))  # type: ignore[operator]
            return result

        return _Value(read, frozenset().union(*(part.columns for part in parts)))

    def named(self, variable: Variable) -> _Value:
        if variable.labels is None:
            return _Value(variable.read, variable.columns)
        table, count = self.constant(variable.labels), len(variable.labels)

        def read(X: Tensor) -> Tensor:
            position = variable.read(X).detach()
            known = (position >= 0) & (position < count)
            index = position.where(known, 0).long().unsqueeze(-1)
            return table.read(X).gather(-1, index)[:, 0].where(known, math.nan)

        return table._replace(read=read)
