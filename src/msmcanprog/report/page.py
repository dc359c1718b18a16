"""The parts of a report, and their HTML."""

import base64
import io
import json
import platform
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msmcanprog.base.errors import InputError
from msmcanprog.base.html import number_text, table_html


class Card(NamedTuple):
    label: str
    value: str
    interval: str
    meaning: str


class Picture(NamedTuple):
    caption: str
    source: str
    wide: bool


@dataclass
class Section:
    heading: str
    text: list[str] = field(default_factory=list)
    tables: list[pd.DataFrame] = field(default_factory=list)
    figures: list[Picture] = field(default_factory=list)
    folded: dict[str, pd.DataFrame] = field(default_factory=dict)

    @contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """A part that this model cannot give is explained, and the rest of the report goes on."""
        try:
            yield
        except InputError as error:
            self.text.append(f"{what} is not shown. {error}")

    def draw(
        self, caption: str, plot: Callable[..., Any], size: tuple[float, float] = (5.2, 3.3), panels: int = 0
    ) -> None:
        """`plot` gets one set of axes or, with `panels`, a list of so many."""
        import matplotlib as mpl
        from matplotlib.figure import Figure

        content = io.BytesIO()
        style: Any = {"svg.fonttype": "none", "svg.hashsalt": "report", "font.size": 9, "text.usetex": False}
        with mpl.rc_context(style), warnings.catch_warnings():
            # The browser draws the text, in whatever font has it.
            warnings.filterwarnings("ignore", "Glyph|constrained_layout")
            columns = 3 if panels in (5, 6) else min(panels, 4) or 1
            rows = -(-panels // columns) or 1
            figure = Figure((size[0], size[1] * rows), layout="constrained")
            grid = [figure.add_subplot(rows, columns, index + 1) for index in range(panels or 1)]
            plot(grid if panels else grid[0])
            figure.savefig(content, format="svg", metadata={"Date": None, "Creator": None})
        source = f"data:image/svg+xml;base64,{base64.b64encode(content.getvalue()).decode()}"
        self.figures.append(Picture(caption, source, size[0] > 6))


@dataclass
class Page:
    title: str
    subtitle: str
    warnings: list[str] = field(default_factory=list)
    cards: list[Card] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    listings: dict[str, str] = field(default_factory=dict)

    def section(self, heading: str, *text: str) -> Section:
        self.sections.append(Section(heading, list(text)))
        return self.sections[-1]

    def html(self, command: str | None = None) -> str:
        import jinja2

        packages = {name: version(name) for name in ("msmcanprog", "jax", "numpy", "scipy", "pandas")}
        self.listings |= {"Versions": toml_text(packages | {"python": platform.python_version()})}
        self.listings = ({"Command": command} if command else {}) | self.listings
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
        template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
        return template.render(page=self, table_html=table_html)


def figure_text(value: float, percent: bool = False) -> str:
    return f"{100 * value:.{0 if value > 0.9995 else 1}f}%" if percent and np.isfinite(value) else number_text(value, 3)


def card(label: str, row: Mapping[str, Any], meaning: str, percent: bool = False) -> Card:
    interval = "No interval: see the warnings, and try a profile"
    if np.isfinite(row.get("lower", np.nan)):
        interval = f"95% interval {figure_text(row['lower'], percent)} to {figure_text(row['upper'], percent)}"
    return Card(label, figure_text(row["estimate"], percent), "" if row["se"] == 0 else interval, meaning)


def toml_text(content: Mapping[str, Any]) -> str:
    """Text that can be saved as a model, scenario or priors file."""

    def key(name: object) -> str:
        return str(name) if re.fullmatch(r"[A-Za-z0-9_-]+", str(name)) else json.dumps(str(name), ensure_ascii=False)

    def lines(table: Mapping[str, Any]) -> list[str]:
        return [f"{key(name)} = {inline(value)}" for name, value in table.items() if value is not None]

    def inline(value: Any) -> str:
        if isinstance(value, Mapping):
            return f"{{ {', '.join(lines(value))} }}" if value else "{}"
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(inline, value))}]"
        return repr(float(value)) if isinstance(value, float) else json.dumps(value, ensure_ascii=False, default=str)

    tables = {name: value for name, value in content.items() if isinstance(value, Mapping)}
    parts = [lines({name: value for name, value in content.items() if name not in tables})]
    parts += [[f"[{key(name)}]", *lines(table)] for name, table in tables.items() if table]
    return "\n\n".join("\n".join(part) for part in parts if part)
