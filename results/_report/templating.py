"""The pages' templates, which escape everything that they are given."""

import functools

import jinja2

from .blocks import readable


@functools.cache
def template(name: str) -> jinja2.Template:
    """One of the files in ``templates/``."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(str(__package__)),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"readable": readable, "kind": lambda block: type(block).__name__}
    return environment.get_template(name)
