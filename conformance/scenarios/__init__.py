"""Each scenario is written once, against the adapter, and asserts what its page says."""

import importlib
import pkgutil

SCENARIOS = {}


def shows(*keys, real_time=False):
    def register(scenario):
        for key in keys:
            SCENARIOS.setdefault(key, []).append((scenario, real_time))
        return scenario

    return register


def instead(claim_id):
    """The key of the scenario that asserts what amrita_trio does in place of that claim."""
    return f"{claim_id} instead"


def load():
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")


@shows("control")
async def ordinary_work(b):
    """No claim. A broken back end must still get through this, or it breaks too much."""
    a, c, d, e, f = b.nodes("a c d e f")
    await b.run(a, b.NodeCompose(c, d), b.IF(e, f), b.NOP, b.library(x=b.node("unused")))
    b.expect("a c d e f")
