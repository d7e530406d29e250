"""The graph as a picture and as DOT."""

import itertools
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest

import ctbn_jax as ctbn
from ctbn_jax import formats
from ctbn_jax._plot.canvas import save_figure
from ctbn_jax._plot.graph import graph
from experiments import networks

NAMES = ['a"]; b [URL="x', "back\\N\\", "<b>&amp;</b>", "$x^$", "node", "bell\x07"]
SHOWN = {*NAMES[:-1], "bell\\x07"}


def odd_names():
    variables = [ctbn.Variable(name, ["on"]) for name in NAMES]
    return ctbn.Network([ctbn.CIM(v, [[[0]]], variables[k - 1]) for k, v in enumerate(variables)])


def svg_texts(svg):
    return {text.text for text in ElementTree.fromstring(svg).findall(".//{*}text")}


@pytest.mark.parametrize(
    "model",
    [
        networks.ring(6),
        networks.grid(3, 3),
        networks.random_network([2] * 9),
        networks.spins([(), (), (3,), ()]),
        networks.spins([()]),
    ],
)
def test_boxes_are_apart_and_each_arrow_joins_its_own(model):
    pytest.importorskip("matplotlib")
    net = ctbn.from_dict(model)
    figure = graph(net)
    figure.draw_without_rendering()
    axes, count = figure.axes[0], len(net.variables)
    boxes = [patch.get_window_extent() for patch in axes.patches[:count]]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    drawn, middles = [], []
    for arrow in axes.patches[count:]:
        tail, control, head = axes.transData.transform(arrow.get_path().vertices[:3])
        gaps = [[np.hypot(*(np.clip(p, b.min, b.max) - p)) for b in boxes] for p in (tail, head)]
        drawn.append(tuple(np.argmin(gaps, axis=1)))
        middles.append((tail + 2 * control + head) / 4)
    assert drawn == [(p, child) for child, own in enumerate(net.structure.parents) for p in own]
    for (parent, child), middle in zip(drawn, middles, strict=True):
        if (child, parent) in drawn:
            assert np.hypot(*(middle - middles[drawn.index((child, parent))])) > 8


def test_names_stay_text_in_a_picture(tmp_path):
    pytest.importorskip("matplotlib")
    save_figure(graph(odd_names()), path := tmp_path / "graph.svg")
    assert svg_texts(path.read_text()) == SHOWN


def test_dot(command, tmp_path):
    assert command("convert", "drug", path := tmp_path / "drug.dot").code == 0
    assert all(line in path.read_text() for line in ('n0 [label="Eating"];', "n2 -> n0;"))
    lines = formats.to_dot(odd_names()).splitlines()
    assert lines[2:5] == [
        r'  n0 [label="a\"]; b [URL=\"x"];',
        r'  n1 [label="back\\N\\"];',
        r'  n2 [label="<b>&amp;amp;</b>"];',
    ]


@pytest.mark.skipif(not shutil.which("dot"), reason="needs Graphviz")
def test_names_stay_text_in_graphviz():
    dot = formats.to_dot(odd_names()).encode()
    drawn = subprocess.run(["dot", "-Tsvg"], input=dot, capture_output=True, check=True)
    assert svg_texts(drawn.stdout) == SHOWN


def test_learn_draws_what_it_finds(command, tmp_path):
    pytest.importorskip("matplotlib")
    (data := tmp_path / "data.csv").write_text("id,time,A,B\n1,0,a,x\n1,1,b,x\n1,2,b,y\n1,3,b,y")
    assert command("learn", data, "--observed", "complete", "--plot", tmp_path / "g.svg").code == 0
    assert svg_texts((tmp_path / "g.svg").read_text()) == {"A", "B"}
