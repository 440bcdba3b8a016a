"""Writes docs/api.md from the docstrings of the public names: python -m tests.api_page"""

import importlib
import inspect
import re
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs/api.md"
_NOTEBOOKS = ("studies", "sweeps", "plots", "tables")
MODULES = ["finn_lutmu", "finn_lutmu.steps", "finn_lutmu.transformations", "finn_lutmu.exploration"]
MODULES += [f"finn_lutmu.exploration.{name}" for name in _NOTEBOOKS]
_HEAD = """# API

All public names. Later releases keep them working, and every other name is private. This page is
generated from the docstrings.
"""


def _call(name, value):
    """Options are listed on a page of their own, and exceptions take a message."""
    if inspect.isclass(value) and "__init__" not in vars(value):
        return name
    signature = inspect.signature(value)
    plain = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return f"{name}{signature.replace(parameters=plain, return_annotation=signature.empty)}"


def _text(value):
    """Google-style sections become lists."""
    text = re.sub(r"\n {8,}", " ", inspect.getdoc(value))
    text = re.sub(r"(?m)^(Args|Attributes|Returns|Raises):$", r"\1:\n", text)
    text = re.sub(r"(?m)^    ([\w*, ]+): ", r"- `\1`: ", text)
    return re.sub(r"(?m)^    ", "", text)


def _members(value):
    for name, member in vars(value).items() if inspect.isclass(value) else ():
        # matplotlib adds a method of its own to each subclass of Figure.
        is_ours = inspect.isfunction(member) and member.__module__ == value.__module__
        if is_ours and member.__doc__ and not name.startswith("_"):
            yield f"#### `{_call(name, member)}`\n\n{_text(member)}\n"


def public_names():
    for module in map(importlib.import_module, MODULES):
        yield module, {name: getattr(module, name) for name in module.__all__}


def page():
    parts, seen = [_HEAD], {}
    for module, names in public_names():
        parts.append(f"## {module.__name__}\n\n{inspect.getdoc(module)}\n")
        for name, value in names.items():
            if name != value.__name__ or value in seen:
                parts.append(f"### `{name}`\n\nThe same as `{seen.get(value, value.__name__)}`.\n")
                continue
            seen[value] = f"{module.__name__}.{name}"
            parts += [f"### `{_call(name, value)}`\n\n{_text(value)}\n", *_members(value)]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page())
