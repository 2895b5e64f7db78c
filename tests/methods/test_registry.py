import pytest

from offgrid_cli.figures.style import LOOKS
from offgrid_cli.methods.registry import METHODS, canonical_name, method_type


@pytest.mark.parametrize("name", METHODS)
def test_it_is_declared_in_full(name):
    kind = method_type(name)
    assert canonical_name(kind.title) == name
    assert kind.summary and kind.limits and name in LOOKS
    assert all(field.description for field in kind.options_type.model_fields.values())
