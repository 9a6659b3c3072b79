import importlib.util

from numba.core.caching import CacheImpl


def test_the_stepper_loads_with_nowhere_to_keep_a_cache(monkeypatch):
    monkeypatch.setattr(CacheImpl, "_locator_classes", [])
    spec = importlib.util.find_spec("frpm.integration.stepper")
    stepper = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(stepper)
    assert stepper.advance.stats.cache_path is None
