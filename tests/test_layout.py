"""The shape of the source. import-linter holds the order of the layers."""

import ast
from collections import Counter
from pathlib import Path

import riccati_sde as rs

PACKAGE = Path(rs.__file__).parent
TREES = {file: ast.parse(file.read_text("utf-8")) for file in PACKAGE.rglob("*.py")}


def test_a_folder_is_entered_by_its_door_alone():
    for file, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                assert target.is_dir() or target.parent in file.parents, (file, node.module)


def test_no_folder_is_crowded():
    for folder in {file.parent for file in TREES}:
        assert len(list(folder.glob("*.py"))) <= 16, folder


def test_few_parameters_are_of_any_type():
    kinds = [
        ast.unparse(node.annotation)
        for tree in TREES.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.arg) and node.annotation
    ]
    assert sum("Any" in kind for kind in kinds) < 0.04 * len(kinds)


def test_a_class_name_has_one_meaning():
    classes = (node for tree in TREES.values() for node in tree.body if type(node) is ast.ClassDef)
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert not [name for name, count in counts.items() if count > 1]
