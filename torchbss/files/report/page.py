"""One HTML page that fetches nothing and runs no script. All text is escaped here."""

import base64
import html
from collections.abc import Iterable, Sequence

from torchbss.files.journal import PathLike
from torchbss.files.saved.archive import is_saved
from torchbss.files.whole import replacing

_OPEN_ROWS = 25  # a longer table starts folded
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: white;
  max-width: 62em; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.6em } h2 { font-size: 1.15em; margin: 1.6em 0 .4em; break-after: avoid }
table { border-collapse: collapse; margin: .6em 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .25em 1.4em .25em 0;
  border-bottom: 1px solid #ddd; min-width: 5em }
th { overflow-wrap: normal }
.table { overflow-x: auto }
.good, .bad { padding: .7em 1em; font-size: 1.1em; border-left: 5px solid }
.good { border-color: #2166ac; background: #eef4fa }
.bad { border-color: #b2182b; background: #fbeef0 }
img { width: 30em; max-width: 100%; break-inside: avoid }
@media print { img { width: 49% } }
"""


def _element(tag: str, text: str, attributes: str = "") -> str:
    return f"<{tag}{attributes}>{html.escape(text)}</{tag}>"


def paragraph(text: str) -> str:
    return _element("p", text)


def verdict(text: str, good: bool) -> str:
    return _element("p", text, f' class="{"good" if good else "bad"}"')


def points(sentences: Iterable[str]) -> str:
    return f"<ul>{''.join(_element('li', text) for text in sentences)}</ul>"


def table(rows: Sequence[Sequence[str]], header: Sequence[str] = (), folded: bool = True) -> str:
    """Without a `header`, the first cell of each row is its heading."""
    lines = ["".join(_element("th", name) for name in header)] * bool(header)
    for first, *others in rows:
        cells = (_element("td", text) for text in others)
        lines.append(_element("td" if header else "th", first) + "".join(cells))
    whole = (
        f'<div class="table"><table>{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>'
    )
    if folded and len(rows) > _OPEN_ROWS:
        return f"<details><summary>All {len(rows):,} rows</summary>{whole}</details>"
    return whole if rows else ""


def image(title: str, png: bytes) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<img alt="{html.escape(title)}" src="{source}">'


def write(path: PathLike, title: str, lead: str, sections: dict[str, str]) -> None:
    if is_saved(path):
        raise ValueError(f"{path} is a saved result, which would be lost: name another file")
    body = "\n".join(f"{_element('h2', name)}\n{own}" for name, own in sections.items() if own)
    page = (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{_element('title', title)}\n<style>{_STYLE}</style>\n</head>\n"
        f"<body>\n{_element('h1', title)}\n{lead}\n{body}\n</body>\n</html>\n"
    )
    with replacing(path) as file:
        file.write(page.encode(errors="backslashreplace"))
