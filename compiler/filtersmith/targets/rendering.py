"""Fills in a language's templates."""

from functools import cache
from typing import Any

import jinja2

from filtersmith.targets import names


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("filtersmith", "targets"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(comment=names.comment, repr=repr)
    return environment


def render(template: str, **context: Any) -> str:
    return _environment().get_template(template).render(context)
