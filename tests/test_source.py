"""Rules of the source that a reader relies on."""

import ast
from collections import Counter
from pathlib import Path
from typing import get_args

from edge.engine.artifact import METHODS
from edge.engine.measures import MEASURES
from protocol.plan import Method
from protocol.plan.measures import NEEDS, MeasureName

ROOT = Path(__file__).parents[1]


def trees(*folders):
    paths = sorted(path for folder in folders for path in (ROOT / folder).rglob("*.py"))
    assert paths
    return {path: ast.parse(path.read_text()) for path in paths}


def test_every_measure_and_method_that_a_plan_may_name_is_registered():
    assert set(get_args(MeasureName)) == NEEDS.keys() == MEASURES.keys()
    assert set(get_args(Method)) == METHODS.keys()


def test_no_two_classes_share_a_public_name():
    names = Counter(
        node.name
        for tree in trees("edge", "hal", "protocol").values()
        for node in tree.body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_nothing_around_the_measures_branches_on_their_names():
    found = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path, tree in trees(
            "edge/engine", "edge/daemon", "edge/report", "edge/export", "protocol"
        ).items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare)
        and any(isinstance(each, ast.Constant) and each.value in NEEDS for each in ast.walk(node))
    ]
    assert found == []


def test_every_number_that_the_engine_names_has_a_reason_beside_it():
    bare = []
    for path, tree in trees("edge/engine").items():
        lines = path.read_text().splitlines()
        for node in tree.body:
            if isinstance(node, ast.Assign) and is_numeric(node.value):
                around = [lines[node.lineno - 2], *lines[node.lineno - 1 : node.end_lineno]]
                documented = "".join(lines[node.end_lineno : node.end_lineno + 1]).startswith('"""')
                if not documented and not around[0].startswith("#") and "#" not in "".join(around[1:]):
                    bare.append(f"{path.relative_to(ROOT)}:{node.lineno}")
    assert bare == []


def is_numeric(node):
    if isinstance(node, ast.Tuple):
        return all(map(is_numeric, node.elts))
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float)


def test_each_number_that_the_engine_names_has_a_line_of_its_own():
    shared = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path, tree in trees("edge/engine", "protocol").items()
        for node in tree.body
        if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Tuple)
        if isinstance(node.value, ast.Tuple) and any(map(is_numeric, node.value.elts))
    ]
    assert shared == []
