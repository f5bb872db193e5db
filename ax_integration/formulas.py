"""Telling a formula from a program. SymPy reads text by running it as Python."""

import ast
import re

FUNCTIONS = {"abs", "Abs", "min", "Min", "max", "Max", "sqrt", "exp", "log", "sin", "cos", "tan"}
_ARITHMETIC = (
    *(ast.Name, ast.Load, ast.UnaryOp, ast.UAdd, ast.USub),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow),
    *(ast.Compare, ast.LtE, ast.GtE, ast.Lt, ast.Gt),
)
# SymPy works out every digit, so 9**9**9 or 1e999999999 would never end.
_SMALL_EXPONENT = re.compile(r"-?(\d{1,2}(\.\d+)?|[^\W\d]\w*)( / \d+)?")
_HUGE_NUMBER = re.compile(r"(?<![\w.])[\d._]+[eE][-+]?[\d_]{4}")


def is_formula(text: str) -> bool:
    """Whether `text` has only names, numbers, arithmetic, comparisons and `FUNCTIONS`."""
    try:
        tree = ast.parse(text.replace("\n", "").replace("^", "**").strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return False
    if "#" in text or is_huge(text):
        return False
    parts = tree.body.elts if isinstance(tree.body, ast.Tuple) else [tree.body]
    return all(_is_harmless(node) for part in parts for node in ast.walk(part))


def is_huge(text: str) -> bool:
    """Whether `text` has a number with thousands of digits."""
    return bool(_HUGE_NUMBER.search(text.replace("\n", "")))


def _is_harmless(node: ast.AST) -> bool:
    if isinstance(node, ast.Constant):
        return type(node.value) in (int, float)
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Name) and node.func.id in FUNCTIONS
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        is_nested = any(isinstance(part, ast.Pow) for part in ast.walk(node.left))
        return not is_nested and bool(_SMALL_EXPONENT.fullmatch(ast.unparse(node.right)))
    return isinstance(node, _ARITHMETIC)
