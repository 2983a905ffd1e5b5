"""Text to a Python syntax tree, with errors that show the place in the text."""

import ast
import re
from bisect import bisect_right

from ...errors import InputError

MAX_LENGTH = 10_000

_SAME_WIDTH = str.maketrans("−–—‐‑×·⋅∗÷[]{}", "-----****/()()")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>(?i:field):(?:\"[^\"]*\"|'[^']*'|[“„][^“”]*[“”]|[^\W²³]+)|[A-Za-z_][A-Za-z_0-9]*|[πθ∞])"
    r"|(?P<sign>\*\*|[<>=!]=|&&|\|\||[-+*/^(),<>&|≤≥²³])"
    r"|(?P<other>[^\s\u200b\ufeff])"
)
_SIGNS = {
    "^": "**",
    "²": "** 2",
    "³": "** 3",
    "≤": "<=",
    "≥": ">=",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
}
_KEYWORDS = ("and", "or", "not", "if", "else")
_LETTERS = {"π": "pi", "θ": "theta", "∞": "inf"}
_DECIMAL_COMMA = re.compile(r"(?<![\w.])([0-9]+),([0-9]+)(?![0-9.])")


class Syntax:
    """In `tree`, every number and name is a placeholder that `word` resolves."""

    def __init__(self, subject: str, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(subject, f"has {len(text)} characters; the limit is {MAX_LENGTH}")
        self.subject, self.text = subject, text
        self._tokens = list(_TOKEN.finditer(text.translate(_SAME_WIDTH)))
        if not self._tokens:
            raise InputError(subject, "is empty")
        self._check_tokens()
        source, self._starts = "", []
        for token in self._tokens:
            self._starts.append(len(source))
            source += ("_" if _is_operand(token) else _SIGNS.get(token[0], token[0].lower())) + " "
        try:
            self.tree = ast.parse(source, mode="eval").body
        except (RecursionError, MemoryError):
            raise InputError(subject, "is nested too deeply") from None
        except SyntaxError as error:
            if "too many nested" in error.msg:
                raise InputError(subject, "is nested too deeply") from None
            if not error.offset or error.offset >= len(source):
                raise self._error(len(text.rstrip()), "the expression ends too early") from None
            token = self._token_at(error.offset - 1)
            cause = "this bracket has no partner" if re.search("never closed|unmatched", error.msg) else None
            raise self._error(token.start(), cause or f"{token[0]!r} does not belong here") from None

    def _check_tokens(self) -> None:
        for before, token in zip([None, *self._tokens], self._tokens, strict=False):
            if token.lastgroup == "other":
                cure = "; compare with ==, <= or >=" if token[0] == "=" else ""
                raise self._error(token.start(), f"unexpected {token[0]!r}{cure}")
            if before is not None and before[0] in ("²", "³") and token[0] in ("^", "**", "²", "³"):
                raise self._error(token.start(), "a power of a power is ambiguous; use ^ and brackets")
            if before is None or not (_is_operand(before) or before[0] in ")²³"):
                continue
            if _is_operand(token) or (token[0] == "(" and before.lastgroup != "name"):
                cure = (
                    ""
                    if before.lastgroup == token.lastgroup == "number"
                    else f"; write {before[0]}*{token[0]}"
                )
                raise self._error(token.start(), f"an operator is missing{cure}")

    def word(self, node: ast.expr) -> str:
        token = self._token_at(node.col_offset)
        word = self.text[slice(*token.span())] if ":" in token[0] else token[0]  # a field's name is as typed
        return _LETTERS.get(word, word)

    def error(self, node: ast.expr, cause: str) -> InputError:
        return self._error(self._token_at(node.col_offset).start(), cause)

    def reject_decimal_comma(self, node: ast.expr, other_cure: str = "") -> None:
        """For a node with more commas than it can surely use."""
        start, end = self._token_at(node.col_offset), self._token_at((node.end_col_offset or 1) - 1)
        if found := _DECIMAL_COMMA.search(self.text, start.start(), end.end()):
            cure = f"write {found[1]}.{found[2]}{other_cure}"
            if isinstance(node, ast.Call):
                cure += ", or put a space after a comma between arguments"
            raise self._error(found.end(1), f"decimals take a point: {cure}")

    def _token_at(self, offset: int) -> re.Match[str]:
        return self._tokens[bisect_right(self._starts, offset) - 1]

    def _error(self, position: int, cause: str) -> InputError:
        start, end = max(position - 30, 0), position + 30
        excerpt = f"{'…' * (start > 0)}{self.text[start:end]}{'…' * (end < len(self.text))}"
        return InputError(self.subject, f"at character {position + 1} of {excerpt!r}: {cause}")


def _is_operand(token: re.Match[str]) -> bool:
    return token.lastgroup in ("number", "name") and token[0].lower() not in _KEYWORDS
