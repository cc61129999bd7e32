"""A few of the generated models. `make validate` runs 200."""

import dataclasses

import jax
import pytest
from problems.generated import judge, posed
from problems.generated.spec import draw_spec


@pytest.fixture(autouse=True)
def plain_promotion():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.slow
@pytest.mark.parametrize("number", range(9, 15))
def test_a_generated_model_is_not_wrong(number):
    verdict = judge.judge(number)
    assert "wrong" not in (verdict.value, verdict.gradient), verdict.note


@pytest.mark.study
def test_the_judge_notices_a_model_that_is_posed_wrongly(monkeypatch):
    def slower(spec, form):
        return posed.Posed(dataclasses.replace(spec, pull=spec.pull / 2), form)

    plain = {"observable": "final", "payoff": "identity", "reads": "x", "readout": "mean"}
    off = dict.fromkeys(("rate", "wall", "pulse", "fast", "gradient", "random_argument"))
    spec = dataclasses.replace(draw_spec(1), drift="linear", pull=1.0, **plain, **off)
    monkeypatch.setattr(judge, "draw_spec", lambda _: spec)
    monkeypatch.setattr(judge, "draw_form", lambda *_: posed.Form())
    assert judge.judge(1).value == "right"
    monkeypatch.setattr(judge, "Posed", slower)
    assert judge.judge(1).value == "wrong"
