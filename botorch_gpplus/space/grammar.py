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

# Far beyond a rule that a person writes, and well within Python's limits on recursion.
MAX_LENGTH = 2000
MAX_DEPTH = 20
# An error message quotes this many characters of its rule.
SHOWN_LENGTH = 120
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


class Rule:
    """A rule that is within the grammar, or else a `RuleError` that names the part which is not.

    Python is shown `_` for each operand. It would refuse backticks, a parameter called `lambda` and
    the number 08, and would alter the name µ and a label with a backslash. Each token stands on a
    line of its own, so a node's line numbers say which tokens it covers.

    Attributes:
        text: The rule as it was written.
        tree: Python's tree of it, with the real names and constants. Numbers are floats, and what
            follows `in` is a `List` of constants. The only call is that of `count`.
    """

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise RuleError(f"A forbid rule must be text, such as 'heat > 35', got {text!r}.")
        self.text = text
        if len(text) > MAX_LENGTH:
            raise self.error(
                f"it is too long. It has {len(text)} characters, and the limit is {MAX_LENGTH}."
            )
        self._tokens = list(_TOKEN.finditer(text))
        self._brackets = list(accumulate((t[0] == "(") - (t[0] == ")") for t in self._tokens))
        self.tree = self._checked(self._parsed(), 0)

    def text_of(self, node: ast.expr) -> str:
        """A part of the tree as it was written."""
        tokens = self._tokens[node.lineno - 1 : node.end_lineno]
        return self.text[tokens[0].start() : tokens[-1].end()]

    def error(self, message: str) -> RuleError:
        return RuleError(message, self.text)

    def _parsed(self) -> ast.expr:
        for position, token in enumerate(self._tokens):
            if token.lastgroup == "other":
                raise self._unexpected(position)
        lines = [token[0] if token.lastgroup == "symbol" else "_" for token in self._tokens]
        try:
            return ast.parse(" \\\n".join([*lines, " "]), mode="eval").body
        except SyntaxError as error:
            if max(self._brackets, default=0) > MAX_DEPTH:
                raise self._too_deep() from None
            is_open = not error.lineno or sum(map(lines.count, "([")) > sum(map(lines.count, ")]"))
            raise self._unexpected(len(lines) if is_open else (error.lineno or 0) - 1) from None
        except (MemoryError, RecursionError):  # how Python's parser reports deep nesting
            raise self._too_deep() from None

    def _checked(self, node: ast.expr, depth: int) -> ast.expr:
        """The node with its operands filled in. `depth` counts the signs, powers and negations."""
        if depth + self._brackets[node.lineno - 1] > MAX_DEPTH:
            raise self._too_deep()
        match node:
            case ast.Name() if self._tokens[node.lineno - 1].lastgroup == "name":
                node.id = self.text_of(node).strip("`")
            case ast.Name():
                return self._constant(node)
            case ast.BoolOp():
                node.values = [self._checked(value, depth) for value in node.values]
            case ast.UnaryOp():
                node.operand = self._checked(node.operand, depth + 1)
            case ast.BinOp():
                steps = operations(node)
                for step in reversed(steps):
                    step.right = self._checked(step.right, depth + isinstance(step.op, ast.Pow))
                steps[0].left = self._checked(steps[0].left, depth)
            case ast.Compare():
                self._check_comparison(node, depth)
            case ast.Call(name, [_, *_] as conditions, []) if self.text_of(name) == "count":
                node.args = [self._checked(condition, depth) for condition in conditions]
            case ast.Call(name):
                raise self._unexpected(node.lineno - 1, f"the call of {self.text_of(name)!r}")
            case ast.Subscript(value):
                raise self._unexpected(value.end_lineno or 0)
            case _:
                raise self._unexpected(node.lineno - 1, repr(self.text_of(node)))
        return node

    def _check_comparison(self, node: ast.Compare, depth: int) -> None:
        node.left = self._checked(node.left, depth)
        for i, (op, right) in enumerate(zip(node.ops, node.comparators, strict=True)):
            if i and isinstance(node.comparators[i - 1], ast.List):
                raise self._unexpected(right.lineno - 1, "a comparison with a list")
            is_list = isinstance(op, ast.In | ast.NotIn)
            node.comparators[i] = self._list(right) if is_list else self._checked(right, depth)

    def _list(self, node: ast.expr) -> ast.List:
        """What follows `in`. One item in round brackets needs no comma."""
        if isinstance(node, ast.Tuple | ast.List) and node.elts:
            items = node.elts
        elif self._tokens[node.lineno - 2][0] == "(":
            items = [node]
        else:
            raise self._unexpected(node.lineno - 1, f"{self.text_of(node)!r} in place of a list")
        return ast.copy_location(ast.List(list(map(self._constant, items)), ast.Load()), node)

    def _constant(self, node: ast.expr) -> ast.Constant:
        text = self.text_of(node)
        tokens = self._tokens[node.lineno - 1 : node.end_lineno]
        match [token[0] if token.lastgroup == "symbol" else token.lastgroup for token in tokens]:
            case ["number"] | ["+" | "-", "number"]:
                constant = ast.Constant(float("".join(token[0] for token in tokens)))
            case ["label"]:
                constant = ast.Constant(text[1:-1])
            case ["truth"]:
                constant = ast.Constant(text == "True")
            case _:
                raise self._unexpected(node.lineno - 1, f"{text!r} in a list")
        return ast.copy_location(constant, node)

    def _too_deep(self) -> RuleError:
        return self.error(f"it is nested too deeply, more than {MAX_DEPTH} levels.")

    def _unexpected(self, position: int, what: str | None = None) -> RuleError:
        if position >= len(self._tokens):
            return self.error("it ends too early.")
        token = self._tokens[position]
        return self.error(
            f"{what or repr(token[0])} is not allowed at character {token.start() + 1}. A rule may "
            "contain parameter names (in `backticks` unless they are one word), numbers, quoted "
            "labels, + - * / // % **, < <= > >= == !=, in, and, or, not, and count(...)."
        )


def operations(node: ast.BinOp) -> list[ast.BinOp]:
    """A run of operations from the first to the last, so that a long sum takes no stack."""
    steps = [node]
    while isinstance(left := steps[-1].left, ast.BinOp):
        steps.append(left)
    return steps[::-1]
