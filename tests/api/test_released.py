"""A call that a release accepted is still accepted, and means the same.

Run this file with a release on the path, to write that release's fixture.
"""

import dataclasses
import inspect
import json
import pathlib
import sys

import pytest

import jaxsde_adapt as jsa

FIXTURES = sorted((pathlib.Path(__file__).parents[1] / "fixtures").glob("interface_*.json"))


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def interface():
    """The parameters of every public function, class and method; `None` for an attribute."""
    found = {}
    for prefix, module in (("", jsa), ("models.", jsa.models)):
        for name in module.__all__:
            if not callable(item := getattr(module, name)):
                continue
            found[prefix + name] = parameters(item.__init__ if name == "LevelTable" else item)
            fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
            found |= {f"{name}.{field.name}": None for field in fields}
            for member, value in vars(item).items() if inspect.isclass(item) else ():
                if isinstance(value, property) or member == "to_dict":
                    found[f"{name}.{member}"] = parameters(value) if callable(value) else None
    return {name: value for name, value in found.items() if "._" not in name}


def breaks(released, now):
    """Why a call that fitted the released parameters might not fit these, or mean the same."""
    current = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    for place, (name, kind, default) in enumerate(released):
        if name not in current:
            yield f"{name} is gone"
        elif kind.startswith("POSITIONAL") and current[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default is not None and current[name][2] != default:
            yield f"{name} has another default"
    for name, kind, default in now:
        if (
            default is None
            and not kind.startswith("VAR")
            and name not in [row[0] for row in released]
        ):
            yield f"{name} is new and required"


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.stem)
def test_every_public_signature_holds(fixture):
    released, now = json.loads(fixture.read_text("utf-8")), interface()
    if fixture.stem == "interface_7548e36":  # Its constructor needed a private argument.
        del released["Solution"]
    assert len(FIXTURES) >= 2 and len(released) > 100
    assert [name for name in released if name not in now] == []
    found = {name: list(breaks(rows, now[name])) for name, rows in released.items() if rows}
    assert {name: why for name, why in found.items() if why} == {}


def test_a_break_is_noticed():
    def released(a, b=1, *, c=2):
        pass

    def later(b, a, *, d):
        pass

    assert len(list(breaks(parameters(released), parameters(later)))) == 4


if __name__ == "__main__":
    rows = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items())
    pathlib.Path(sys.argv[1]).write_text("{\n" + ",\n".join(rows) + "\n}\n", "utf-8")
