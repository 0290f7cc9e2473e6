"""Users' text, made inert for spreadsheets and for LaTeX."""

_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # At the start of a row, the \\ before it would take these for its own options.
        "[": "{[}",
        "*": "{*}",
    }
)


def for_latex(text: str) -> str:
    """Return `text` so that LaTeX prints it as it is, on one line."""
    return " ".join(text.split()).translate(_LATEX)


def for_spreadsheet(text: str) -> str:
    """Return `text` so that a spreadsheet does not run it as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
