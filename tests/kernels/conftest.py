import jax
import pytest


@pytest.fixture
def compilations():
    """A list that grows with each compilation, whether or not a persistent cache serves it."""
    events = []

    def record(event, duration, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(record)
    jax.jit(lambda: 1)()
    assert events, "JAX no longer reports compilations under this name"
    events.clear()
    yield events
    jax.monitoring.unregister_event_duration_listener(record)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
