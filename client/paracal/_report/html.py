"""Filling a template, in which every value stays text, and writing the page."""

from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from paracal_common.system.atomic import atomic_output
from paracal_common.system.printable import printable


def write_page(template: str, path: Path, /, **values: Any) -> None:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("paracal._report"),
        autoescape=True,
        finalize=_as_text,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template(template).render(**values)
    with atomic_output(path) as scratch:
        scratch.write_text(page, encoding="utf-8")


def _as_text(value: Any) -> Any:
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value
