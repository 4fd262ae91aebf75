import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import compilations

import hsgp_jax as hs
from hsgp_jax._programs import compiled


def test_constants_that_are_equal_are_told_apart():
    times, x = compiled(lambda a, b: a * b), np.arange(3, dtype=np.int32)
    assert [times(x, b).dtype.kind for b in (1, 1.0)] == ["i", "f"]
    with compilations() as names:
        assert times(x + 1, 1).tolist() == [1, 2, 3]
    assert names == []


@pytest.mark.slow
def test_a_program_is_let_go_after_64_others():
    def loss(a):
        return jnp.sum((a - 1) ** 2)

    assert hs.minimize(loss, np.zeros(2)).converged
    held, other = weakref.ref(loss), compiled(lambda a: a)
    del loss
    for sizes, kept in ((range(60), True), (range(60, 64), False)):
        for n in sizes:
            jax.eval_shape(other, np.zeros(n))
        gc.collect()
        assert (held() is not None) == kept
