"""Refuses the ways of shortening code that ruff has no rule for: python scripts/check_style.py FOLDER..."""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

#: Functions that Numba compiles. There, arithmetic on a comparison spares a branch.
_COMPILING_DECORATORS = {"compiled", "inlined", "not_inlined", "intrinsic"}
_TESTING_FUNCTIONS = {"bool", "isinstance", "hasattr", "any", "all"}
_VAGUE_NAMES = {"one", "some"}
_COLLECTIONS = {"list", "dict", "set", "tuple", "frozenset", "Counter", "defaultdict"}


class Finding(NamedTuple):
    """A line that should be written otherwise, and how."""

    line: int
    advice: str


def _is_condition(node: ast.expr) -> bool:
    if isinstance(node, ast.Compare | ast.BoolOp):
        return True
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Not)
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id in _TESTING_FUNCTIONS
    return False


def _is_wording(node: ast.expr) -> bool:
    """Text with a word in it is multiplied only to leave it out."""
    if isinstance(node, ast.JoinedStr):
        return True
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return any(letter.isalpha() for letter in node.value) and len(node.value) > 1
    return False


def _is_swap(targets: ast.Tuple, values: ast.Tuple) -> bool:
    assigned = sorted(ast.unparse(target) for target in targets.elts)
    return assigned == sorted(ast.unparse(value) for value in values.elts)


def _check_assignment(node: ast.Assign) -> Iterator[str]:
    target = node.targets[0]
    if len(node.targets) > 1:
        yield "assign one target to a line"
    if not isinstance(target, ast.Tuple) or not isinstance(node.value, ast.Tuple):
        return
    if not _is_swap(target, node.value):
        yield "assign one value to a line"


def _check_product(node: ast.BinOp, is_compiled: bool) -> Iterator[str]:
    for factor in (node.left, node.right):
        if _is_wording(factor) or (_is_condition(factor) and not is_compiled):
            yield "use an `if` or np.where, and do not multiply by a condition"
            return


def _check_loop(node: ast.For | ast.comprehension) -> Iterator[str]:
    if isinstance(node.iter, ast.IfExp):
        yield "put an `if` around the loop, and do not loop over a conditional expression"
    if isinstance(node.iter, ast.Subscript) and ast.unparse(node.iter.slice) == ":1":
        yield "use an `if`, and do not loop over the first element"
    if isinstance(node, ast.For) and isinstance(node.body[0], ast.Raise | ast.Return):
        yield "use an `if`, since this loop never runs twice"


def _bound_name(node: ast.AST) -> str | None:
    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
        return node.id
    if isinstance(node, ast.arg):
        return node.arg
    return None


def _is_typed_constructor(node: ast.Call) -> bool:
    return isinstance(node.func, ast.Subscript) and ast.unparse(node.func.value) in _COLLECTIONS


def _advice_on(node: ast.AST, is_compiled: bool) -> Iterator[str]:
    if isinstance(node, ast.Assign):
        yield from _check_assignment(node)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        yield from _check_product(node, is_compiled)
    if isinstance(node, ast.For | ast.comprehension):
        yield from _check_loop(node)
    if isinstance(node, ast.IfExp) and ast.IfExp in (type(node.body), type(node.orelse)):
        yield "use `if` statements, and do not nest conditional expressions"
    if isinstance(node, ast.NamedExpr):
        yield "assign on a line of its own"
    if isinstance(node, ast.Call) and _is_typed_constructor(node):
        yield "annotate a variable, and do not call a subscripted type"
    if _bound_name(node) in _VAGUE_NAMES:
        yield f"call {_bound_name(node)!r} by what it holds"


def _findings_in(node: ast.AST, line: int, is_compiled: bool) -> Iterator[Finding]:
    line = getattr(node, "lineno", line)
    if isinstance(node, ast.FunctionDef):
        decorators = {ast.unparse(decorator) for decorator in node.decorator_list}
        is_compiled = is_compiled or not decorators.isdisjoint(_COMPILING_DECORATORS)
    for advice in _advice_on(node, is_compiled):
        yield Finding(line, advice)
    for child in ast.iter_child_nodes(node):
        if _is_allowed_assignment_expression(node, child):
            yield from _findings_in(child.value, line, is_compiled)  # type: ignore[attr-defined]
        else:
            yield from _findings_in(child, line, is_compiled)


def _is_allowed_assignment_expression(parent: ast.AST, child: ast.AST) -> bool:
    """`if name := value:` and `while name := value:` are plain, unless the name is vague."""
    if not isinstance(parent, ast.If | ast.While) or not isinstance(child, ast.NamedExpr):
        return False
    return child.target.id not in _VAGUE_NAMES


def findings(source: str) -> list[Finding]:
    """All that is wrong with a module's text, by line."""
    return sorted(set(_findings_in(ast.parse(source), line=1, is_compiled=False)))


def main(paths: list[str]) -> int:
    """Print the findings in some files and folders, and return the exit code."""
    count = 0
    for path in map(Path, paths):
        files = sorted(path.rglob("*.py")) if path.is_dir() else [path]
        for file in files:
            for finding in findings(file.read_text("utf-8")):
                print(f"{file}:{finding.line}: {finding.advice}")
                count += 1
    return 1 if count else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
