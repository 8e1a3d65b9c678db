"""The grammar of a formula: text to a tree and back. The tree is plain data, and no part of it reaches `eval`."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NoReturn

from jaxgen.core.errors import InputError
from jaxgen.core.limits import check_limit
from jaxgen.core.messages import quoted

_DEEPEST = 20
_NAME = r"[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))|(?P<name>{_NAME})
    |`(?P<column>[^`]+)`|(?P<text>"[^"]*"|'[^']*')|(?P<sign>\*\*|[-+*/:^~=,()\[\]{{}}])|(?P<other>[\w.]+|\S))""",
    re.VERBOSE,
)
_LEVELS = (("+", "-"), ("*", "/"), (":",), ("**",))  # loosest first
_CONSTANTS = {"True": True, "False": False, "None": None}
_ADVICE = {
    "|": "A random effect is written iid(herd), not (1|herd).",
    "`": "A back-quote is not closed.",
    '"': "A quotation mark is not closed.",
    "'": "A quotation mark is not closed.",
}


@dataclass(frozen=True)
class Name:
    """A column."""

    text: str

    def __str__(self) -> str:
        return self.text if re.fullmatch(_NAME, self.text) and self.text not in _CONSTANTS else f"`{self.text}`"


@dataclass(frozen=True)
class Constant:
    value: int | float | str | bool | None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and str(self) == str(other)  # To Python, 1, 1.0 and True are all equal.

    def __hash__(self) -> int:
        return hash(str(self))

    def __str__(self) -> str:
        if isinstance(self.value, str):
            return f'"{self.value}"' if "'" in self.value else f"'{self.value}'"
        return repr(self.value)


@dataclass(frozen=True)
class Items:
    """A bracketed list, such as a domain or knots."""

    items: tuple["Node", ...]

    def __str__(self) -> str:
        inside = ", ".join(map(str, self.items))
        return f"({inside})" if len(self.items) > 1 else f"[{inside}]"


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple["Node", ...]
    options: tuple[tuple[str, "Node"], ...] = ()

    def __str__(self) -> str:
        parts = [*map(str, self.arguments), *(f"{key}={value}" for key, value in self.options)]
        return f"{self.function}({', '.join(parts)})"


@dataclass(frozen=True)
class Chain:
    """Operands joined by operators that bind equally. The first operator is "", or a leading "-"."""

    level: int  # index into `_LEVELS`
    links: tuple[tuple[str, "Node"], ...]

    def __str__(self) -> str:
        text = ""
        for operator, operand in self.links:
            text += operator if not text or operator == ":" else f" {operator} "
            text += f"({operand})" if isinstance(operand, Chain) and operand.level <= self.level else str(operand)
        return text


Node = Name | Constant | Items | Call | Chain
SUM, PRODUCT, CROSS, POWER = range(4)


def parse_sides(text: str) -> tuple[Node, Node]:
    """Return the trees on each side of the `~`."""
    if not isinstance(text, str):
        raise InputError(f"A formula is text, such as 'weight ~ sex + genetic(animal)', not {type(text).__name__}.")
    check_limit("formula size", len(text))
    parser = _Parser(text)
    if "~" not in text or parser.peek() == "~":
        raise InputError(
            f"The formula {quoted(text)} needs traits, then '~', then effects, as in 'weight ~ sex + genetic(animal)'."
        )
    left = parser.expression()
    parser.expect("~")
    right = parser.expression()
    parser.expect("")
    return left, right


def parse_expression(text: str) -> Node:
    """Return the tree of one term."""
    check_limit("formula size", len(text))
    parser = _Parser(text)
    tree = parser.expression()
    parser.expect("")
    return tree


def summands(node: Node) -> tuple[tuple[str, Node], ...]:
    """Return the signed parts of a sum, each sign "+" or "-"."""
    links = node.links if isinstance(node, Chain) and node.level == SUM else (("", node),)
    return tuple((sign or "+", part) for sign, part in links)


def label(node: Node) -> str:
    """Name a trait or a variable in a result: a column goes without its back-quotes."""
    return node.text if isinstance(node, Name) else str(node)


def walk(node: Node) -> Iterator[Node]:
    """Yield a node and everything below it."""
    yield node
    if isinstance(node, Chain):
        below = [operand for _, operand in node.links]
    elif isinstance(node, Call):
        below = [*node.arguments, *(value for _, value in node.options)]
    else:
        below = list(node.items) if isinstance(node, Items) else []
    for child in below:
        yield from walk(child)


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = [
            (str(match.lastgroup), match[str(match.lastgroup)], match.end() - len(match[0].lstrip()))
            for match in _TOKEN.finditer(text.rstrip())
        ]
        self._tokens += [("sign", "", len(text))] * 2
        self._at = self._depth = 0

    def peek(self, ahead: int = 0) -> str | None:
        kind, token, _ = self._tokens[self._at + ahead]
        return None if kind != "sign" else "**" if token == "^" else token

    def take(self, sign: str) -> bool:
        found = self.peek() == sign
        self._at += found
        return found

    def expect(self, sign: str) -> None:
        if not self.take(sign):
            self._fail(f"{quoted(sign)} or an operator such as '+'" if sign else "an operator such as '+'")

    def _fail(self, wanted: str) -> NoReturn:
        kind, token, place = self._tokens[self._at]
        if not token:
            raise InputError(f"The formula ends too soon: after {quoted(self._text[-30:])} it needs {wanted}.")
        advice = _ADVICE.get(token, "Put a column name with spaces or symbols in back-quotes, as in `birth weight`.")
        raise InputError(
            f"The formula has {quoted(token)} at character {place + 1}, where it needs {wanted}."
            + ("" if kind == "sign" and token not in "([" else f" {advice}")
        )

    def expression(self, level: int = SUM) -> Node:
        if level == len(_LEVELS):
            return self._atom()
        first = "-" if level == SUM and not self.take("+") and self.take("-") else ""
        links = [(first, self.expression(level + 1))]
        while (operator := self.peek()) in _LEVELS[level]:
            self._at += 1
            links.append((str(operator), self.expression(level + 1)))
        return links[0][1] if len(links) == 1 and not first else Chain(level, tuple(links))

    def _atom(self) -> Node:
        self._depth += 1
        if self._depth > _DEEPEST:
            raise InputError(f"The formula nests brackets more than {_DEEPEST} deep.")
        node = self._nested_atom()
        self._depth -= 1
        return node

    def _nested_atom(self) -> Node:
        kind, token, _ = self._tokens[self._at]
        if kind == "other" or (kind == "sign" and token not in ("(", "[", "{", "-")):
            self._fail("a column, a number or a term")
        self._at += 1
        if kind == "number":
            if not math.isfinite(float(token)):
                raise InputError(f"The number {quoted(token)} in the formula is too large.")
            return Constant(int(token) if token.isdecimal() and len(token) < 19 else float(token))
        if kind == "text":
            return Constant(token[1:-1])
        if kind == "name" and self.take("("):
            return self._call(token)
        if kind != "sign":
            return Constant(_CONSTANTS[token]) if kind == "name" and token in _CONSTANTS else Name(token)
        if token == "-":
            return Chain(SUM, (("-", self.expression(POWER)),))
        items = [self.expression()]
        while token != "{" and self.take(","):
            items.append(self.expression())
        self.expect({"(": ")", "[": "]", "{": "}"}[token])
        if token == "{":
            return Call("I", (items[0],))
        return items[0] if token == "(" and len(items) == 1 else Items(tuple(items))

    def _call(self, function: str) -> Call:
        arguments: list[Node] = []
        options: dict[str, Node] = {}
        while not self.take(")"):
            kind, key, _ = self._tokens[self._at]
            if kind == "name" and self.peek(1) == "=":
                if key in options:
                    raise InputError(f"{function}() is given {key}= twice.")
                self._at += 2
                options[key] = self.expression()
            else:
                arguments.append(self.expression())
            if not self.take(","):
                self.expect(")")
                break
        return Call(function, tuple(arguments), tuple(options.items()))
