"""Fills the templates of generated sources and scripts."""

from functools import cache
from typing import Any

import jinja2


@cache
def _environment(package: str) -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader(package, ""),
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
        trim_blocks=True,
    )


def render(package: str, template: str, **values: Any) -> str:
    return _environment(package).get_template(template).render(values)
