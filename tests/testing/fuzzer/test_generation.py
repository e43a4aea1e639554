"""The features, and the programs that a seed gives."""

import inspect
import itertools

import pytest

from amrita_trio.testing import programs
from amrita_trio.testing._fuzz.coverage import Coverage
from amrita_trio.testing._fuzz.dense import dense_programs
from amrita_trio.testing._fuzz.features import parse_features
from amrita_trio.testing._fuzz.generation import generate


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        ("none", {}),
        ("events, size=7", {"events": True, "size": 7}),
        ("providers", {"providers": ["plain", "cached", "call", "workflow"]}),
        ("providers=call+plain", {"providers": ["call", "plain"]}),
    ],
)
def test_features_become_keywords(text, keywords):
    assert parse_features(text) == keywords


def test_all_is_every_keyword_that_the_model_can_predict():
    keywords = parse_features("providers=call,all")
    assert keywords.keys() == inspect.signature(programs).parameters.keys() - {"live", "size"}
    assert keywords["providers"] == ["call"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("evnts", r"did you mean 'events'\? They are: .*contexts"),
        ("", "there is no feature ''"),
        ("live", "cannot predict"),
        ("size", "needs a number"),
        ("size=0", "needs a number"),
        ("events=no", "takes no value"),
        ("providers=lazy", r"takes some of plain\+"),
    ],
)
def test_a_wrong_feature_gets_advice(text, message):
    with pytest.raises(ValueError, match=message):
        parse_features(text)


def test_the_seed_alone_picks_the_programs():
    def first_programs(seed):
        return list(itertools.islice(generate(seed, {"size": 4}, lambda: False), 12))

    assert first_programs(1) == first_programs(1)
    assert first_programs(1)[1:3] != first_programs(2)[1:3]
    assert first_programs(1)[3::3] != first_programs(2)[3::3]


def test_a_batch_is_abandoned_when_the_time_is_up():
    asked = itertools.count()
    assert list(generate(1, {}, must_stop=lambda: next(asked) == 2)) == []
    assert next(asked) == 3


@pytest.mark.parametrize("contexts", [True, False])
def test_a_few_dense_programs_reach_every_transfer(contexts):
    coverage = Coverage()
    for program in itertools.islice(dense_programs(1, contexts), 25):
        coverage.add(program)
    assert {"GOTO", "CALL", "RET", "RET_FAR", "PUSH_STACK", "PUSH_AND_GOTO"} <= {*coverage.reached}
    assert ("IRET" in coverage.reached) == contexts
