"""Layers and their results, as the second release stored them and as they are stored today."""

import io
import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxnt.cvxpy import Layer

from . import layers
from .layers import FULL_STEPS, MODELS, fit, simplex, values_of

STORED = Path(__file__).parent / "stored"


def stored(name):
    return lzma.decompress((STORED / f"{name}.xz").read_bytes())


@pytest.fixture(scope="module", params=["stored", "stored and stored again", "made today"])
def kept(request):
    old = request.param != "made today"
    found = pickle.loads(stored("layers.pickle")) if old else layers.layers()
    return found if request.param == "stored" else pickle.loads(pickle.dumps(found))


def assert_right(variables, model):
    for value, right in zip(variables, model()[2], strict=True):
        assert_allclose(value, right, atol=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_a_layer_solves_from_its_stored_results(kept, model):
    layer, *results = kept[model.__name__]
    cold = layer.solve(*values_of(model))
    assert_right(cold.variables, model)
    for earlier in results:
        assert_right(earlier.variables, model)
        warm = layer.solve(*values_of(model), warm_start=earlier)
        assert_right(warm.variables, model)
        assert warm.iterations < cold.iterations
        assert warm.objective == pytest.approx(float(earlier.objective))


def test_full_steps_keep_their_form_and_options(kept):
    for model in simplex, fit:
        assert_right(kept[model.__name__][0](*values_of(model), solver_args=FULL_STEPS), model)
    assert "SecondOrder" in repr(kept["options"])
    assert_right(kept["options"](*values_of(fit)), fit)


def test_a_layer_is_stored_as_arrays_and_builtins(kept):
    named = set()

    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    Watcher(
        io.BytesIO(pickle.dumps([kept["options"], *(kept[m.__name__][0] for m in MODELS)]))
    ).load()
    assert {module for module in named if not module.startswith("numpy")} == {Layer.__module__}


def test_a_later_format_is_refused(kept):
    with pytest.raises(ValueError, match="format 99.*newer jaxnt"):
        Layer.__new__(Layer).__setstate__(kept["options"].__getstate__() | {"version": 99})


@pytest.mark.torch
def test_a_saved_pytorch_model():
    torch = pytest.importorskip("torch")
    model, earlier = torch.load(io.BytesIO(stored("torch.pt")), weights_only=False)
    target = torch.tensor(values_of(simplex)[0], requires_grad=True)
    found = model["layer"].solve(target, warm_start=earlier)
    assert_right([value.detach() for value in found.variables], simplex)
    found.variables[0][0].backward()
    assert_allclose(target.grad, np.array([0.5, -0.5, 0]), atol=1e-8)
