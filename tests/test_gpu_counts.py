"""Counting launches in scheduled HLO, on a text small enough to count by eye."""

import pytest

from experiments.gpu import counts
from experiments.gpu.compile import cases_of
from experiments.gpu.counts import Limit
from experiments.settings import ROOT, read_settings

HLO = """HloModule jit_run, is_scheduled=true

%fused (p: f32[8]) -> f32[8] {
  %p = f32[8]{0} parameter(0)
  %sine = f32[8]{0} sine(%p)
  ROOT %cosine = f32[8]{0} cosine(%sine)
}

%test (p: (s32[], f32[8])) -> pred[] {
  %p = (s32[], f32[8]{0}) parameter(0)
  ROOT %less = pred[] fusion(%p), kind=kLoop, calls=%fused
}

%step (p: (s32[], f32[8])) -> (s32[], f32[8]) {
  %p = (s32[], f32[8]{0}) parameter(0)
  %x = f32[8]{0} get-tuple-element(%p), index=1
  %start = ((f32[8]{0}), f32[8]{0}) fusion-start(%x), kind=kLoop, calls=%fused
  %done = f32[8]{0} fusion-done(%start)
  %next = s32[] fusion(%p), kind=kLoop, calls=%fused
  ROOT %both = (s32[], /*index=1*/f32[8]{0}) tuple(%next, %done)
}

%buffer (p: f32[8]) -> f32[8] {
  %p = f32[8]{0} parameter(0)
  %copy.1 = f32[8]{0} copy(%p)
  ROOT %a = f32[8]{0} fusion(%copy.1), kind=kLoop, calls=%fused
}

%block.1 (p: (s32[], f32[8])) -> (s32[], f32[8]) {
  %p = (s32[], f32[8]{0}) parameter(0)
  %call = f32[8]{0} call(%p), to_apply=%buffer
  ROOT %while.1 = (s32[], f32[8]{0}) while(%p), condition=%test, body=%step, \
metadata={op_name="jit(run)/jvp(blocks)/while/body/steps/jit(inner)/while"}, \
backend_config={"known_trip_count":{"n":"8"}}
}

%same (p: f32[8]) -> f32[8] {
  ROOT %p = f32[8]{0} parameter(0)
}

ENTRY %main (x: f32[8]) -> f32[8] {
  %x = f32[8]{0} parameter(0)
  %copy.2 = f32[8]{0} copy(%x)
  %while.2 = (s32[], f32[8]{0}) while(%copy.2), condition=%test, body=%block.1, \
metadata={op_name="jit(run)/jvp(blocks)/while"}
  ROOT %if = f32[8]{0} conditional(%x, %x, %x), branch_computations={%same, %buffer}, \
metadata={op_name="jit(run)/check/cond"}
}
"""
PROGRAM = counts.parse(HLO)


def test_the_outline_has_a_line_for_each_loop_and_arm():
    assert counts.outline(PROGRAM).splitlines() == [
        "entry: 1 kernels (1 copies)",
        "  loop [blocks] with a wait and a test of 1: 2 kernels (1 copies)",
        "    loop [steps] of 8: 2 kernels (0 copies)",
        "  branch [check], arm 0: 0 kernels (0 copies)",
        "  branch [check], arm 1: 2 kernels (1 copies)",
    ]


def test_a_branch_on_a_predicate_has_its_false_arm_first():
    arms = "true_computation=%buffer, false_computation=%same"
    assert counts.parse(HLO.replace("branch_computations={%same, %buffer}", arms)) == PROGRAM


@pytest.mark.parametrize(
    ("where", "key", "figure"),
    [
        ({"loop": "blocks", "step": "steps"}, "most_kernels_per_step", 18 / 8),
        ({"loop": "blocks", "step": "steps"}, "least_steps_per_wait", 8),
        ({"loop": "blocks", "step": "steps", "unrolled": 2}, "least_steps_per_wait", 16),
        ({"loop": "blocks"}, "least_steps_per_wait", 1),
        ({"loop": "blocks"}, "most_copies", 1),
        ({"loop": "blocks"}, "most_waits", 1),
        ({"loop": "steps"}, "most_copies", 0),
        ({"loop": "steps"}, "least_steps_per_wait", 8),
        ({"turns": {"blocks": 3}}, "most_launches", 1 + 3 * 18 + 2),
        ({"turns": {"blocks": 3}, "arms": {"check": 0}}, "most_launches", 1 + 3 * 18),
        ({"turns": {"blocks": 3}}, "most_waits", 4 + 1),
    ],
)
def test_a_bound_holds_at_the_figure_and_no_further(where, key, figure):
    assert Limit(**where, **{key: figure}).check(PROGRAM)[0]
    tighter = figure + (0.01 if key.startswith("least") else -0.01)
    passed, text = Limit(**where, **{key: tighter}).check(PROGRAM)
    assert not passed and f": {figure:g} " in text and "must be at" in text


@pytest.mark.parametrize(
    ("limit", "cause"),
    [
        (Limit(loop="block", most_copies=9), "no loop"),
        (Limit(loop="inner", most_copies=9), "no loop"),
        (Limit(loop="blocks", step="terms", most_copies=9), "scope terms"),
        (Limit(most_launches=999), "not known"),
        (Limit(loop="blocks"), "no bound"),
    ],
)
def test_a_limit_that_cannot_be_counted_fails(limit, cause):
    passed, text = limit.check(PROGRAM)
    assert not passed and cause in text


def test_the_gates_limits_are_read_and_a_misspelt_one_is_refused():
    assert cases_of(read_settings(ROOT / "configs" / "gpu" / "gate.yaml"))
    group = {"kernels": ["a"], "networks": ["b"], "limits": [{"loop": "c", "most_copies": 0}]}
    assert cases_of({"groups": [group]})[0].limits == (Limit(loop="c", most_copies=0),)
    with pytest.raises(TypeError, match="most_copy"):
        cases_of({"groups": [group | {"limits": [{"most_copy": 0}]}]})
