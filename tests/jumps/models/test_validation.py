import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfa.errors import ModelError
from jaxfa.jumps.models.east import East
from jaxfa.jumps.models.exclusion import Exclusion
from jaxfa.jumps.models.fa import FredricksonAndersen
from jaxfa.jumps.models.validation import check_model
from tests.jumps.models.examples import Queue, SquareFA
from tests.jumps.models.faults import FAULTS, faulty


def sample(model, count=8):
    return jax.vmap(model.initial)(jax.random.split(jax.random.key(0), count))


@pytest.mark.parametrize(
    "model",
    [FredricksonAndersen(3), East(16384, 0.01), Exclusion(50, 20), SquareFA(40)],
    ids=lambda model: type(model).__name__,
)
def test_sound_models_pass(model):
    check_model(model, sample(model))


@pytest.mark.parametrize("name", FAULTS)
def test_fault_is_reported_by_class_and_cause(name):
    model, cause = faulty(name)
    configs = np.arange(6, dtype=np.int32)[:, None] if isinstance(model, Queue) else sample(model)
    with pytest.raises(ModelError, match=f"^{name}: .*{cause}"):
        check_model(model, configs)


def test_a_fault_in_the_last_batch_is_found_and_shown():
    configs = np.ones((5000, 3), np.int32)
    configs[-1] = 0
    with pytest.raises(ModelError, match=r"frozen at configuration \[0 0 0\]"):
        check_model(FredricksonAndersen(3), configs)


def test_a_ring_rule_is_checked_on_windows_that_the_sample_lacks():
    model, cause = faulty("NegativeWindow")
    with pytest.raises(ModelError, match=rf"{cause}.* window \[1 1 1\]"):
        check_model(model, jnp.array([[1, 0, 0, 0, 0]]))


def test_a_false_claim_is_found_on_the_largest_ring_in_float32():
    model = type(faulty("WrongDensity")[0])(16384)
    with pytest.raises(ModelError, match="do not balance") as caught:
        check_model(model, sample(model))
    assert len(str(caught.value)) < 300
