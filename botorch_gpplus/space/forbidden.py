"""Designs that must never be suggested, as rules over named columns."""

import ast
import copy
import math
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from botorch_gpplus.space.grammar import Rule, RuleError, operations
from botorch_gpplus.tables import suggestion

# Maps `n x d` rows, and the columns that may move, to `n` values that are positive where it holds.
Margin = Callable[[Tensor, Collection[int]], Tensor]
_ARITHMETIC: dict[type, Callable[..., Tensor]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: partial(torch.div, rounding_mode="floor"),
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_SYMBOLS = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.In: "in",
    ast.NotIn: "not in",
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
            for rule in map(Rule, self.rules)
            for clause in _Binder(rule, variables, strict).alternatives(rule.tree, negated=False)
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
        Rule(rule)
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
        a = left.read(X).unsqueeze(-1)
        b = right.read(X).reshape(len(X), -1 if len(X) else 1)
        gaps = (a - b).where(a != b, (a - b).nan_to_num())  # two equal infinities
        if symbol in ("==", "in"):
            holds = (gaps == 0).any(-1)
            depth = gaps.abs().amin(-1).neg().where(~holds, math.inf)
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

    def __init__(self, rule: Rule, variables: Mapping[str, Variable], strict: bool) -> None:
        self.text_of = rule.text_of
        self.error = rule.error
        self.variables = variables
        self.strict = strict
        self.vocabulary: dict[str, int] = {}

    def alternatives(self, node: ast.expr, negated: bool, counted: bool = False) -> list[Clause]:
        """Conditions of which one must hold.

        Negations are pushed down to the comparisons, so that an undecided one stays undecided.
        """
        match node:
            case ast.UnaryOp(ast.Not(), operand):
                return self.alternatives(operand, not negated, counted)
            case ast.BoolOp(_, values):
                groups = [self.alternatives(value, negated, counted) for value in values]
            case ast.Compare(left, ops, others):
                symbols = [_SYMBOLS[type(op)] for op in ops]
                groups = [
                    self.comparison(a, _OPPOSITE[symbol] if negated else symbol, b, counted)
                    for (a, b), symbol in zip(pairwise([left, *others]), symbols, strict=True)
                ]
            case ast.Name(name) if set(map(type, self.variable(name).labels or ())) == {bool}:
                margin = _compared(self.value(node), "==", self.constant([not negated]))
                return [Clause(margin, self.switches(name, "==", not negated, counted))]
            case _:
                text = self.text_of(node)
                raise self.error(f"{text!r} is not a condition. Compare it with a value.")
        is_or = isinstance(node, ast.BoolOp) and isinstance(node.op, ast.Or)
        if is_or != negated:
            return [part for group in groups for part in group]
        return [_at_least(len(groups), [_at_least(1, group) for group in groups])]

    def comparison(
        self, left: ast.expr, symbol: str, right: ast.expr, counted: bool
    ) -> list[Clause]:
        match left, right:
            case ast.Constant(), ast.Name() | ast.Call():
                return self.comparison(right, _MIRRORED.get(symbol, symbol), left, counted)
            case ast.Call(_, conditions), ast.Constant(float(number)) if not counted:
                return self.counting(conditions, symbol, number)
        is_order = symbol[0] in "<>"
        if not is_order:
            left = self.spelt(left, right)
            right = self.spelt(right, left)
        a = self.value(left)
        b = self.value(right)
        if a.is_text != b.is_text:
            raise self.error(
                f"{self.text_of(left)} and {self.text_of(right)} can't be compared: they are a "
                "label and a number."
            )
        if a.is_text and is_order:
            raise self.error(
                f"the labels of {self.text_of(left)} have no order. Compare them with ==, != or in."
            )
        margin = _compared(a, symbol, b)
        if isinstance(left, ast.Name) and isinstance(right, ast.Constant):
            return [Clause(margin, self.switches(left.id, symbol, right.value, counted))]
        return [Clause(margin)]

    def counting(self, conditions: Sequence[ast.expr], symbol: str, number: float) -> list[Clause]:
        """`count(conditions) symbol number`. At most k of n hold if at least n − k do not."""
        if symbol in ("==", "!="):
            sides = (">=", "<=") if symbol == "==" else (">", "<")
            both = [self.counting(conditions, side, number)[0] for side in sides]
            return [_at_least(2, both)] if symbol == "==" else both
        if negated := symbol.startswith("<"):
            symbol = _MIRRORED[symbol]
            number = len(conditions) - number
        parts = [_at_least(1, self.alternatives(c, negated, counted=True)) for c in conditions]
        too_few = sum(not _COMPARE[symbol](count, number) for count in range(len(parts) + 1))
        return [_at_least(too_few, parts)]

    def switches(self, name: str, symbol: str, value: Any, counted: bool) -> tuple[Switch, ...]:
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

    def spelt(self, node: ast.expr, other: ast.expr) -> ast.expr:
        """A constant that is matched against a choice, as that choice has it."""
        if not isinstance(other, ast.Name) or (labels := self.variable(other.id).labels) is None:
            return node
        if isinstance(node, ast.List):
            items = [self.spelt(item, other) for item in node.elts]
            return ast.copy_location(ast.List(items, ast.Load()), node)
        if not isinstance(node, ast.Constant) or node.value in labels:
            return node
        if isinstance(node.value, float | bool):
            for label in (label for label in labels if not isinstance(label, str)):
                if math.isclose(label, node.value, rel_tol=LABEL_TOLERANCE):
                    return ast.copy_location(ast.Constant(label), node)
        if not self.strict:
            return node
        hint = suggestion(node.value, labels)
        raise self.error(f"{self.text_of(node)} is not a value of {other.id!r}. {hint}")

    def variable(self, name: str) -> Variable:
        if name in self.variables:
            return self.variables[name]
        hint = suggestion(name, self.variables)
        if any(name in (variable.labels or ()) for variable in self.variables.values()):
            hint = f"Did you mean the label {name!r}, in quotes?"
        raise self.error(f"{name!r} is not a parameter. {hint}")

    def constant(self, items: Sequence[Any]) -> _Value:
        """Reads as `n x len(items)`."""
        if len({isinstance(item, str) for item in items}) > 1:
            raise self.error(f"{list(items)} mixes labels and numbers.")
        known = self.vocabulary
        is_text = isinstance(items[0], str)
        numbers = [float(known.setdefault(i, len(known)) if is_text else i) for i in items]
        return _Value(lambda X: X.new_tensor(numbers).expand(len(X), -1), is_text=is_text)

    def value(self, node: ast.expr) -> _Value:
        text = self.text_of(node)
        match node:
            case ast.List(items):
                return self.constant(list(map(ast.literal_eval, items)))
            case ast.Constant(value):
                single = self.constant([value])
                return single._replace(read=lambda X: single.read(X)[:, 0])
            case ast.Name(name):
                return self.named(self.variable(name))
            case ast.UnaryOp(ast.UAdd() | ast.USub() as op, operand):
                sign = _ARITHMETIC[type(op)]
                number = self.number(operand)
                return number._replace(read=lambda X: sign(number.read(X)))
            case ast.BinOp():
                return self.arithmetic(operations(node))
            case ast.Call():
                raise self.error(f"{text} must be compared with a number, outside any other count.")
        raise self.error(f"{text!r} is a condition, but a value is needed there.")

    def number(self, node: ast.expr) -> _Value:
        if (value := self.value(node)).is_text:
            raise self.error(f"{self.text_of(node)} is a label, so it can't be used in arithmetic.")
        return value

    def arithmetic(self, steps: list[ast.BinOp]) -> _Value:
        first = self.number(steps[0].left)
        others = [(_ARITHMETIC[type(step.op)], self.number(step.right)) for step in steps]

        def read(X: Tensor) -> Tensor:
            result = first.read(X)
            for operation, operand in others:
                result = operation(result, operand.read(X))
            return result

        return _Value(read, first.columns.union(*(operand.columns for _, operand in others)))

    def named(self, variable: Variable) -> _Value:
        if variable.labels is None:
            return _Value(variable.read, variable.columns)
        table = self.constant(variable.labels)
        count = len(variable.labels)

        def read(X: Tensor) -> Tensor:
            position = variable.read(X).detach()
            known = (position >= 0) & (position < count)
            index = position.where(known, 0).long().unsqueeze(-1)
            return table.read(X).gather(-1, index)[:, 0].where(known, math.nan)

        return table._replace(read=read)
