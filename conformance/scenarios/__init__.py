"""Each scenario is written once, against the adapter, and asserts what the documentation says."""

import importlib
import pkgutil

SCENARIOS = {}


def shows(*claim_ids, real_time=False):
    def register(scenario):
        for claim_id in claim_ids:
            SCENARIOS.setdefault(claim_id, []).append((scenario, real_time))
        return scenario

    return register


def modules():
    return [f"{__name__}.{module.name}" for module in pkgutil.iter_modules(__path__)]


def load():
    for name in modules():
        importlib.import_module(name)
