"""Text and HTML representations, from one table of facts."""

from html import escape


class Described:
    """Base of the values that describe themselves at a prompt and in a notebook."""

    _title = ""  # if it is not the name of the class

    def _facts(self) -> dict[str, object]:
        """Return the rows to show. Values are plain text: they are escaped here."""
        raise NotImplementedError

    def __repr__(self) -> str:
        facts = self._facts()
        width = max(map(len, facts), default=0)
        rows = (f"  {name:<{width}}  {value}" for name, value in facts.items())
        return "\n".join([f"<dshape.{self._title or type(self).__name__}>", *rows])

    def _repr_html_(self) -> str:
        cell = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(str(value))}</td></tr>"
            for name, value in self._facts().items()
        )
        title = escape(self._title or type(self).__name__)
        return f"<table><caption>dshape.{title}</caption>{rows}</table>"
