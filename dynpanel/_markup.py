"""Keep users' text as text in HTML and LaTeX."""

import html

_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "_&%$#{}"},
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': "''",
        # After a row's closing \\, LaTeX would read a bracket or a star as its option.
        "[": "{[}",
        "*": "{*}",
    }
)


def escape_html(text: object) -> str:
    """Escape text for HTML. A notebook would read text between dollar signs as mathematics."""
    return html.escape(str(text)).replace("$", "<span>$</span>")


def escape_latex(text: object) -> str:
    """Escape text for LaTeX."""
    return str(text).translate(_LATEX)
