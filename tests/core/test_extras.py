import sys

import pytest


@pytest.mark.parametrize(
    ("module", "method", "extra"), [("matplotlib.pyplot", "plot", "plot"), ("arviz", "to_arviz", "arviz")]
)
def test_a_missing_extra_is_named(step_fit, monkeypatch, module, method, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"jaxcp's '{extra}' extra"):
        getattr(step_fit, method)()
