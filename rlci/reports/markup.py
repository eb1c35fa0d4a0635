"""The frame and the parts of a self-contained HTML page. All text that goes in is escaped."""

import base64
import io
import platform
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.metadata import version
from importlib.resources import files
from string import Template

from matplotlib.figure import Figure

from rlci.core.atomic import FilePath, atomic_write
from rlci.core.display import printable
from rlci.monitor.summary import Summary
from rlci.version import VERSION


def write_html(
    path: FilePath,
    title: str,
    summary: Summary,
    sections: Iterable[str],
    settings: Mapping[str, object],
    *,
    opening: str = "",
) -> None:
    """Write a page, atomically. `opening` and `sections` are HTML, before and after the summary."""
    folder, versions = files("rlci.reports"), {"rlci": VERSION, "Python": platform.python_version()}
    versions |= {name: version(name) for name in ("numpy", "scipy", "numba", "gymnasium")}
    page = Template(folder.joinpath("report.html").read_text("utf-8")).substitute(
        title=html_text(title),
        opening=opening,
        summary=summary._repr_html_(),
        sections="\n".join(sections),
        settings=html_table(["setting", "value"], list(settings.items())),
        versions=html_table(["package", "version"], list(versions.items())),
        script=folder.joinpath("report.js").read_text("utf-8"),
    )
    with atomic_write(path) as file:
        file.write(page.encode())


def html_text(value: object) -> str:
    """`value` as text that a browser cannot take for markup."""
    return escape(printable(value))


def html_heading(text: str) -> str:
    """The heading of a section."""
    return f"<h2>{html_text(text)}</h2>"


def html_paragraphs(lines: Iterable[str]) -> str:
    """A paragraph for each line."""
    return "".join(f"<p>{html_text(line)}</p>" for line in lines)


def html_table(
    header: Sequence[str],
    rows: Sequence[Sequence[object]],
    flagged: Sequence[bool] = (),
    *,
    bold: int | None = None,
) -> str:
    """A table, or nothing if there are no rows. `flagged` rows are orange; the row `bold` is so."""
    body = ""
    for number, row in enumerate(rows):
        marks = {"flagged": len(flagged) and flagged[number], "bold": number == bold}
        classes = " ".join(name for name, is_marked in marks.items() if is_marked)
        cells = "".join(f"<td>{html_text(cell)}</td>" for cell in row)
        body += f'<tr class="{classes}">{cells}</tr>' if classes else f"<tr>{cells}</tr>"
    head = "".join(f"<th>{html_text(name)}</th>" for name in header)
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    return f'<div class="table">{table}</div>' if body else ""


def html_figure(figure: Figure, alt: str) -> str:
    """`figure` as an image within the page. `alt` describes it to those who cannot see it."""
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130)
    data = base64.b64encode(picture.getvalue()).decode()
    width = round(100 * figure.get_figwidth())  # All figures then show letters of one size.
    return f'<img width="{width}" alt="{html_text(alt)}" src="data:image/png;base64,{data}">'
