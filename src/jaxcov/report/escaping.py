"""Keeps users' labels as text in formats that would read them as code."""

import re

_LATEX = {
    **{character: "\\" + character for character in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a row's closing \\, these would be read as its arguments.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
# An underscore within a word is not emphasis, so parameter names stay readable.
_MARKDOWN = re.compile(r"[\\`*\[\]<>|$~&!#@]|(?<![^\W_])_|_(?![^\W_])")


def one_line(text: object) -> str:
    """Line breaks and other control characters become spaces."""
    return "".join(c if c.isprintable() else " " for c in str(text))


def latex(text: object) -> str:
    """Escape `text` so that LaTeX prints it as it is."""
    return "".join(_LATEX.get(character, character) for character in one_line(text))


def markdown(text: object) -> str:
    """Escape `text` so that Markdown shows it as it is."""
    return _MARKDOWN.sub(lambda match: "\\" + match[0], one_line(text))
