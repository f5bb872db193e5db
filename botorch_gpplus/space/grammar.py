"""The language of forbidding rules: a few of Python's expressions, parsed and never executed.

From the loosest binding to the tightest:

    or;  and;  not;  < <= > >= == != in, not in;  + -;  * / // %;  a sign;  **

The operands are numbers, quoted labels, True, False, names, bracketed expressions and
`count(condition, ...)`. A name that is not one word goes in backticks. `in` takes a list of numbers
or labels.
"""

import ast
import re
from itertools import accumulate
from typing import Any, NamedTuple

# Far beyond a rule that a person writes, and well within Python's limits on recursion.
MAX_LENGTH, MAX_DEPTH = 2000, 20
# An error message quotes this many characters of its rule.
SHOWN_LENGTH = 120
_ARITHMETIC = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "**",
}
_COMPARISONS = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.In: "in",
    ast.NotIn: "not in",
}
_SIGNS = {ast.UAdd: 1.0, ast.USub: -1.0}
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
    |(?P<label>'[^']*'|"[^"]*")
    |(?P<symbol>(?:and|or|not|in)\b|\*\*|//|[<>=!]=|<(?!<)|>(?!>)|[-+*/%()\[\],])
    |(?P<truth>(?:True|False)\b)
    |(?P<name>`[^`]+`|[^\W\d]\w*)
    |(?P<other>[<>]+|\S\w*)""",
    re.VERBOSE,
)


class RuleError(ValueError):
    """A rule is outside the grammar, or does not fit the parameters."""

    def __init__(self, message: str, rule: str | None = None) -> None:
        if rule is not None:
            shown = rule if len(rule) <= SHOWN_LENGTH else rule[:SHOWN_LENGTH] + "..."
            message = f"In the forbid rule {shown!r}: {message}"
        super().__init__(message)


class Node(NamedTuple):
    """A part of a rule.

    Attributes:
        kind: "literal", "name", "list", "count", "arithmetic", "comparison", "not", "and" or "or".
        text: The part as it was written.
        value: The literal, or the name.
        operands: Its own parts, from left to right.
        operators: What stands between them.
    """

    kind: str
    text: str
    value: Any = None
    operands: tuple["Node", ...] = ()
    operators: tuple[str, ...] = ()


def parse(rule: str) -> Node:
    """The tree of `rule`, or a `RuleError` that names the part which is not allowed."""
    if not isinstance(rule, str):
        raise RuleError(f"A forbid rule must be text, such as 'heat > 35', got {rule!r}.")
    if len(rule) > MAX_LENGTH:
        raise RuleError(
            f"it is too long. It has {len(rule)} characters, and the limit is {MAX_LENGTH}.", rule
        )
    return _Reader(rule).tree()


class _Reader:
    """Has Python parse a rule, and accepts only the nodes that are listed in `node`.

    Python is shown `_` for each operand. It would refuse backticks, a parameter called `lambda` and
    the number 08, and would alter the name µ and a label with a backslash. Each token stands on a
    line of its own, so a node's line numbers say which tokens it covers.
    """

    def __init__(self, rule: str) -> None:
        self.rule, self.tokens = rule, list(_TOKEN.finditer(rule))
        self.brackets = list(accumulate((t[0] == "(") - (t[0] == ")") for t in self.tokens))

    def tree(self) -> Node:
        for position, token in enumerate(self.tokens):
            if token.lastgroup == "other":
                raise self.unexpected(position)
        lines = [token[0] if token.lastgroup == "symbol" else "_" for token in self.tokens]
        try:
            body = ast.parse(" \\\n".join([*lines, " "]), mode="eval").body
        except SyntaxError as error:
            if max(self.brackets, default=0) > MAX_DEPTH:
                raise self.too_deep() from None
            is_open = not error.lineno or sum(map(lines.count, "([")) > sum(map(lines.count, ")]"))
            raise self.unexpected(len(lines) if is_open else (error.lineno or 0) - 1) from None
        except (MemoryError, RecursionError):  # how Python's parser reports deep nesting
            raise self.too_deep() from None
        return self.node(body, 0)

    def node(self, part: ast.expr, depth: int) -> Node:
        """`depth` counts the signs, powers and negations around `part`."""
        if depth + self.brackets[part.lineno - 1] > MAX_DEPTH:
            raise self.too_deep()
        text = self.text(part)
        match part:
            case ast.Name() if self.tokens[part.lineno - 1].lastgroup == "name":
                return Node("name", text, text.strip("`"))
            case ast.Name():
                return self.literal(part)
            case ast.BoolOp(op, values):
                operands = tuple(self.node(value, depth) for value in values)
                return Node("and" if isinstance(op, ast.And) else "or", text, None, operands)
            case ast.UnaryOp(ast.Not(), operand):
                return Node("not", text, None, (self.node(operand, depth + 1),))
            case ast.UnaryOp(op, operand):
                sign = Node("literal", text[0], _SIGNS[type(op)])
                return Node("arithmetic", text, None, (sign, self.node(operand, depth + 1)), ("*",))
            case ast.BinOp():
                return self.arithmetic(part, depth)
            case ast.Compare():
                return self.comparison(part, depth)
            case ast.Call(name, [_, *_] as conditions, []) if self.text(name) == "count":
                return Node("count", text, None, tuple(self.node(c, depth) for c in conditions))
            case ast.Call(name):
                raise self.unexpected(part.lineno - 1, f"the call of {self.text(name)!r}")
            case ast.Subscript(value):
                raise self.unexpected(value.end_lineno or 0)
        raise self.unexpected(part.lineno - 1, repr(text))

    def arithmetic(self, part: ast.expr, depth: int) -> Node:
        """A run of operations becomes one node, so that a long sum takes no stack."""
        text, operands, operators = self.text(part), [], []
        while isinstance(part, ast.BinOp):
            operands.append(self.node(part.right, depth + isinstance(part.op, ast.Pow)))
            operators.append(_ARITHMETIC[type(part.op)])
            part = part.left
        operands.append(self.node(part, depth))
        return Node("arithmetic", text, None, tuple(operands[::-1]), tuple(operators[::-1]))

    def comparison(self, part: ast.Compare, depth: int) -> Node:
        operands, operators = [self.node(part.left, depth)], []
        for op, right in zip(part.ops, part.comparators, strict=True):
            if operands[-1].kind == "list":
                raise self.unexpected(right.lineno - 1, "a comparison with a list")
            operators.append(_COMPARISONS[type(op)])
            is_list = isinstance(op, ast.In | ast.NotIn)
            operands.append(self.items(right) if is_list else self.node(right, depth))
        return Node("comparison", self.text(part), None, tuple(operands), tuple(operators))

    def items(self, part: ast.expr) -> Node:
        """What follows `in`. One item in round brackets needs no comma."""
        if isinstance(part, ast.Tuple | ast.List) and part.elts:
            items = part.elts
        elif self.tokens[part.lineno - 2][0] == "(":
            items = [part]
        else:
            raise self.unexpected(part.lineno - 1, f"{self.text(part)!r} in place of a list")
        return Node("list", self.text(part), None, tuple(map(self.literal, items)))

    def literal(self, part: ast.expr) -> Node:
        text, tokens = self.text(part), self.tokens[part.lineno - 1 : part.end_lineno]
        match [token[0] if token.lastgroup == "symbol" else token.lastgroup for token in tokens]:
            case ["number"] | ["+" | "-", "number"]:
                return Node("literal", text, float("".join(token[0] for token in tokens)))
            case ["label"]:
                return Node("literal", text, text[1:-1])
            case ["truth"]:
                return Node("literal", text, text == "True")
        raise self.unexpected(part.lineno - 1, f"{text!r} in a list")

    def text(self, part: ast.expr) -> str:
        tokens = self.tokens[part.lineno - 1 : part.end_lineno]
        return self.rule[tokens[0].start() : tokens[-1].end()]

    def too_deep(self) -> RuleError:
        return RuleError(f"it is nested too deeply, more than {MAX_DEPTH} levels.", self.rule)

    def unexpected(self, position: int, what: str | None = None) -> RuleError:
        if position >= len(self.tokens):
            return RuleError("it ends too early.", self.rule)
        token = self.tokens[position]
        return RuleError(
            f"{what or repr(token[0])} is not allowed at character {token.start() + 1}. A rule may "
            "contain parameter names (in `backticks` unless they are one word), numbers, quoted "
            "labels, + - * / // % **, < <= > >= == !=, in, and, or, not, and count(...).",
            self.rule,
        )
