"""Formulas: text that is parsed into a tree of known operations, and never executed as code.

`status` validates them with the settings, so NumPy is imported only to evaluate one.
"""

import ast
import difflib
import inspect
import operator
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import reduce
from typing import Any

from orchestrator.errors import InputError
from orchestrator.inference.settings import Parameter

Functions = Mapping[str, Callable[..., Any]]
Definition = str | Callable[..., Any]

OUTPUT, REDSHIFT = "y", "z"
_MOST_CHARACTERS, _MOST_DEPTH = 10_000, 200

# Each function's name in NumPy, and how many arguments it takes; None is two or more.
_FUNCTIONS = {name: (name, 1) for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "abs")}
_FUNCTIONS_OF_SEVERAL = {"min": ("minimum", None), "max": ("maximum", None), "where": ("where", 3)}
_BUILT_IN: dict[str, tuple[str, int | None]] = {**_FUNCTIONS, **_FUNCTIONS_OF_SEVERAL}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_TOKEN = re.compile(
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>[^\W\d]\w*)|\*\*|[<>=!]=|[-+*/<>(),]|\s+"
)
_SLIPS = {
    "^": "Write powers as **.",
    "=": "Write a comparison as ==.",
    "[": "Use round brackets.",
    "−": "Use a plain minus sign.",
}


class Formula:
    """Text, or a Python function whose arguments are named after what it needs. Either works on arrays."""

    def __init__(self, definition: Definition) -> None:
        self._definition = definition
        self.calls: list[tuple[str, int]] = []  # each function that it calls, with the number of arguments
        if callable(definition):
            arguments = inspect.signature(definition).parameters.values()
            self.names = [argument.name for argument in arguments if argument.default is argument.empty]
            return
        self.names, self._words = [], list[str]()
        self._tree = self._parse(definition)
        self._check(self._tree, 0)

    @property
    def compares(self) -> bool:
        return callable(self._definition) or isinstance(self._tree, ast.Compare)

    def _parse(self, text: str) -> ast.expr:
        """Python's parser gives the precedence. It sees only numbered names, so a parameter may be called lambda."""
        if not text.strip() or len(text) > _MOST_CHARACTERS:
            raise ValueError(f"a formula has between 1 and {_MOST_CHARACTERS:,} characters.")
        tokens, places, at = [], [], 0
        while at < len(text):
            if not (match := _TOKEN.match(text, at)):
                raise ValueError(f"{_place(text, at)} is not allowed. {_SLIPS.get(text[at], '')}".strip())
            if not match[0].isspace():
                tokens.append(f"_{len(self._words)}" if match.lastgroup else match[0])
                places.append(at)
                self._words += [match[0]] if match.lastgroup else []
            at = match.end()
        _check_brackets(text)
        try:
            return ast.parse("(\n" + "\n".join(tokens) + "\n)", mode="eval").body
        except SyntaxError as error:
            if (line := (error.lineno or 2) - 2) >= len(places):
                raise ValueError("it ends too soon.") from None
            line = error.end_lineno - 2 if "comma" in error.msg and error.end_lineno else line
            where = _place(text, places[min(max(line, 0), len(places) - 1)])
            raise ValueError(f"{where} cannot stand there. Is a * or an operand missing?") from None
        except (RecursionError, MemoryError):
            raise ValueError("it is nested too deeply. Name its parts in [formulas].") from None

    def _word(self, node: ast.Name) -> str:
        return self._words[int(node.id[1:])]

    def _check(self, node: ast.expr, depth: int) -> None:
        if depth > _MOST_DEPTH:
            raise ValueError("it is nested too deeply. Name its parts in [formulas].")
        match node:
            case ast.Name():
                if not _is_number(word := self._word(node)) and word not in self.names:
                    self.names.append(word)
                return
            case ast.Call(func=ast.Name() as function, args=parts, keywords=[]) if not _is_number(self._word(function)):
                self.calls.append((self._word(function), len(parts)))
            case ast.BinOp(op=op) if type(op) in _OPERATORS:
                parts = [node.left, node.right]
            case ast.UnaryOp():
                parts = [node.operand]
            case ast.Compare():
                parts = [node.left, *node.comparators]
            case ast.Call():
                raise ValueError("a bracket follows a number or another bracket. Is a * missing?")
            case _:
                raise ValueError(
                    "it must be one expression. Write decimals with a point, and commas only between arguments."
                )
        for part in parts:
            self._check(part, depth + 1)

    def __call__(self, value_of: Callable[[str], Any], functions: Functions) -> Any:
        """`value_of` gives each of `names`."""
        if callable(self._definition):
            return self._definition(**{name: value_of(name) for name in self.names})
        return self._value(self._tree, value_of, functions)

    def excess(self, value_of: Callable[[str], Any], functions: Functions) -> Any:
        """As a constraint: 0 where it holds, and otherwise how far it is from that, as well as can be told."""
        import numpy as np

        if callable(self._definition) or not isinstance(self._tree, ast.Compare):
            return np.where(np.asarray(self(value_of, functions), dtype=float) > 0, 0.0, 1.0)
        sides = [self._value(part, value_of, functions) for part in (self._tree.left, *self._tree.comparators)]
        pairs = zip(self._tree.ops, sides, sides[1:], strict=False)
        total = sum(np.where(_OPERATORS[type(op)](a, b), 0.0, abs(a - b) + 1e-100) for op, a, b in pairs)
        return np.where(np.isnan(total), np.inf, total)

    def _value(self, tree: ast.expr, value_of: Callable[[str], Any], functions: Functions) -> Any:
        import numpy as np

        def value(node: ast.expr) -> Any:
            match node:
                case ast.Name():
                    return np.float64(word) if _is_number(word := self._word(node)) else value_of(word)
                case ast.BinOp():
                    return _OPERATORS[type(node.op)](value(node.left), value(node.right))
                case ast.UnaryOp():
                    return _OPERATORS[type(node.op)](value(node.operand))
                case ast.Compare():
                    sides = [value(part) for part in (node.left, *node.comparators)]
                    pairs = zip(node.ops, sides, sides[1:], strict=False)
                    return 1.0 * reduce(operator.and_, (_OPERATORS[type(op)](a, b) for op, a, b in pairs))
            assert isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
            name, arguments = self._word(node.func), [value(part) for part in node.args]
            if name not in _BUILT_IN:
                return functions[name](*arguments)
            function, count = getattr(np, _BUILT_IN[name][0]), _BUILT_IN[name][1]
            return function(*arguments) if count else reduce(function, arguments)

        return value(tree)


def _is_number(word: str) -> bool:
    return word[0] == "." or word[0].isdecimal()


def _place(text: str, at: int) -> str:
    return f'"{text[at : at + 12].split()[0]}" at character {at + 1}'


def _check_brackets(text: str) -> None:
    opened: list[int] = []
    for at, character in enumerate(text):
        if character == "(":
            opened.append(at)
        elif character == ")" and not opened:
            raise ValueError(f"the bracket at character {at + 1} closes nothing.")
        elif character == ")":
            opened.pop()
    if opened:
        raise ValueError(f"the bracket at character {opened[-1] + 1} is never closed.")


def leaves(formula: Formula, named: Mapping[str, Formula], path: tuple[str, ...] = ()) -> set[str]:
    """The names that a formula rests on in the end. Raises `ValueError` if one is defined through itself."""
    found: set[str] = set()
    seen: set[str] = set()

    def visit(names: Iterable[str], path: tuple[str, ...]) -> None:
        for name in names:
            if name in path:
                raise ValueError(f"it is defined through itself: {' → '.join([*path, name])}.")
            if name not in seen:
                seen.add(name)
                visit(named[name].names, (*path, name)) if name in named else found.add(name)

    visit(formula.names, path)
    return found


def check_formulas(
    parameters: Mapping[str, Parameter],
    formulas: Mapping[str, Definition],
    constraints: Iterable[Definition],
    models: Mapping[str, tuple[Definition, Collection[str]]],
    columns: Collection[str],
    functions: Functions,
) -> None:
    """Raise `InputError` with the key at fault. `models` are by key, each with its own data's columns."""
    laws = {name: parameter.law for name, parameter in parameters.items() if parameter.law is not None}
    computed = {name: parameter.formula for name, parameter in parameters.items() if parameter.formula is not None}
    keys = {name: f"formulas.{name}" for name in formulas} | {name: f"parameters.{name}.law" for name in laws}
    keys |= {name: f"parameters.{name}.formula" for name in computed}
    for name in formulas:
        if name in parameters or name in (OUTPUT, *columns) or not name.isidentifier():
            raise InputError("the name is taken, or is not one word. Choose another.", key=keys[name])
    named = {name: _parsed(keys[name], definition) for name, definition in {**formulas, **laws, **computed}.items()}
    numbers = {name for name, parameter in parameters.items() if not isinstance(parameter.value, str)}
    # A law or a constraint holds for a whole redshift at once, so it cannot use what varies from row to row.
    outside = {REDSHIFT} & set(columns)
    uses: list[tuple[str, Formula, set[str], tuple[str, ...]]] = [
        (keys[name], formula, outside if name in laws else {OUTPUT, *columns}, (name,))
        for name, formula in named.items()
    ]
    for number, constraint in enumerate(constraints, 1):
        uses.append((key := f"constraints[{number}]", formula := _parsed(key, constraint), outside, ()))
        if not formula.compares:
            raise InputError('a constraint is a comparison, such as "a > b".', key=key)
    uses += [(key, _parsed(key, model), {OUTPUT, *own}, ()) for key, (model, own) in models.items()]

    needed: set[str] = set()
    for key, formula, allowed, path in uses:
        try:
            found = leaves(formula, named, path)
        except (ValueError, RecursionError) as error:
            raise InputError(error, key=key) from None
        problems = [*_bad_calls(formula, functions), *_bad_names(found, allowed, numbers, [*named, *columns, OUTPUT])]
        if key in models and (both := found & allowed & set(parameters)):
            problems.append(f"{min(both)} is both a parameter and the row's own. Rename the parameter.")
        if problems:
            raise InputError(problems[0], key=key)
        needed |= set() if key.startswith("formulas.") else found
    for name in computed:
        _check_computed(name, parameters, {other: one for other, one in named.items() if other not in laws})
    for name, parameter in parameters.items():
        if parameter.nuisance and name not in needed:
            raise InputError("it is a nuisance, but no model, law or constraint uses it.", key=f"parameters.{name}")
        if parameter.per_redshift and REDSHIFT not in columns:
            raise InputError("per_redshift needs data that have redshifts.", key=f"parameters.{name}")


def _check_computed(name: str, parameters: Mapping[str, Parameter], named: Mapping[str, Formula]) -> None:
    key = f"parameters.{name}.formula"
    if not name.isidentifier():
        raise InputError("a parameter with a formula needs a name of one word. Choose another.", key=key)
    for used in sorted(leaves(named[name], named)):
        if used not in parameters or parameters[used].nuisance:
            raise InputError(f"a simulation has no {used}. Use only simulated and fixed parameters.", key=key)
        if parameters[used].cheap and not parameters[name].cheap:
            raise InputError(f"it uses {used}, which is cheap, so it varies within a run. Add cheap = true.", key=key)


def _parsed(key: str, definition: Definition) -> Formula:
    try:
        if not (isinstance(definition, str) or callable(definition)):
            raise ValueError("a formula is text in quotes.")
        return Formula(definition)
    except ValueError as error:
        raise InputError(error, key=key) from None


def _bad_names(found: set[str], allowed: set[str], parameters: set[str], others: list[str]) -> Iterator[str]:
    for name in sorted(found - allowed - parameters):
        if name in others or name == REDSHIFT:
            yield f"{name} is not known there. Use only {', '.join(['parameters', 'formulas', *sorted(allowed)])}."
        yield f"{name} is not a numeric parameter, a formula or a column. {_choices(name, [*parameters, *others])}"


def _bad_calls(formula: Formula, functions: Functions) -> Iterator[str]:
    for name, count in formula.calls:
        if name in _BUILT_IN:
            if count != (wanted := _BUILT_IN[name][1]) and (wanted or count < 2):
                yield f"{name} takes {wanted or 'two or more'} argument{'s' * (wanted != 1)}, not {count}."
        elif name not in functions:
            yield f"there is no function {name}. {_choices(name, [*_BUILT_IN, *functions])}"
        else:
            signature = inspect.signature(functions[name])
            try:
                signature.bind(*range(count))
            except TypeError:
                yield f"{name} takes ({', '.join(signature.parameters)}), not {count} argument{'s' * (count != 1)}."


def _choices(word: str, known: list[str]) -> str:
    near = difflib.get_close_matches(word, known, n=1)
    return f"Did you mean {near[0]}?" if near else f"There are {', '.join(sorted(set(known))[:40])}."
