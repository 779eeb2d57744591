"""Each piece of state has one writer, and nobody reaches through the tracker."""

import ast
import functools
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

# The loop: its compiled steps, and the Python that it runs between two passes.
LOOP = (
    "core/{estimators,evidence,field,frames,lock,loops,model,state,stream}",
    "core/{pacer,passes,stepper}",
)
# Where each piece's records are declared, and what may assign to their fields.
PIECES = {
    "scene": (["core/model"], LOOP),
    "posterior, lock and track": (["core/estimators", "core/evidence", "core/lock"], LOOP),
    "a frame's fit": (["core/frames"], ["core/frames"]),
    "a field's sources": (["core/field"], ["core/field", "core/frames/field"]),
    "history": (["core/stream"], ["core/stream"]),
    "notes": (["core/state"], ["core/{learning,jobs}", "core/state/snapshot"]),
    "plant": (["core/control"], ["core/control"]),
}
# These run a bank of their own over old events.
HAVE_THEIR_OWN = "core/learning/likelihood", "core/smoothing", "service/studies"
INNARDS = {"supervisor", "stepper", "bank", "readers", "all_readers", "agenda", "runner"}


def files_in(*patterns):
    for pattern in patterns:
        folder, _, names = pattern.partition("{")
        for name in names.rstrip("}").split(","):
            path = ROOT / f"{folder}{name}"
            yield from path.rglob("*.py") if path.is_dir() else [path.with_suffix(".py")]


@functools.cache
def tree_of(path):
    return ast.parse(path.read_text(encoding="utf-8"))


def fields_in(files):
    return {
        field.target.id
        for path in files
        for node in ast.walk(tree_of(path))
        if isinstance(node, ast.ClassDef)
        and (node.name == "Notes" or "Record" in map(ast.unparse, node.bases))
        for field in node.body
        if isinstance(field, ast.AnnAssign)
    }


def assignments(tree):
    """The line and field of each assignment to another object's attribute, or to part of one."""
    for node in ast.walk(tree):
        if isinstance(getattr(node, "ctx", None), ast.Store):
            while isinstance(node, ast.Subscript):
                node = node.value
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
                yield node.lineno, node.attr


@functools.cache
def writers_of_fields():
    writers = {"scene": set(files_in(*LOOP))}
    for declared, allowed in PIECES.values():
        for field in fields_in(files_in(*declared)):
            writers.setdefault(field, set()).update(files_in(*allowed))
    return writers


def names_declared_in(tree):
    """Those of a module's own classes and dtypes, which may happen to be a record's too."""
    names = {"t", "x", "y"}
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            names |= {part.target.id for part in node.body if isinstance(part, ast.AnnAssign)}
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "np.dtype":
            names |= {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
    return names


def trespasses(path, tree):
    writers, own = writers_of_fields(), names_declared_in(tree)
    return [
        f"{path.relative_to(ROOT)}:{line} assigns to {field}"
        for line, field in assignments(tree)
        if field not in own and path not in writers.get(field, {path})
    ]


def test_no_module_assigns_to_state_that_is_not_its_own():
    files = set(files_in("core", "service")) - set(files_in(*HAVE_THEIR_OWN))
    assert [found for path in sorted(files) for found in trespasses(path, tree_of(path))] == []


@pytest.mark.parametrize(
    ("where", "code"),
    [
        ("core/learning/light.py", "self._bank.model.seen_rate = 1"),
        ("core/jobs/search.py", "a, lock.presumed = 1, False"),
        ("core/control/safety.py", "self._response.bins[:] = 0"),
        ("core/lock/supervisor.py", "steering.applied[0] += 1"),
        ("core/lock/supervisor.py", "self.state.notes.is_loose = True"),
        ("service/engine/feeder.py", "tracker.model.weight = 2"),
    ],
)
def test_the_check_finds_a_second_writer(where, code):
    assert len(trespasses(ROOT / where, ast.parse(code))) == 1


def test_the_controller_and_the_service_use_the_trackers_own_methods():
    reaches = [
        f"{path.relative_to(ROOT)}:{node.lineno} uses {ast.unparse(node)}"
        for path in files_in("core/control", "service", "hardware")
        for node in ast.walk(tree_of(path))
        if isinstance(node, ast.Attribute)
        and node.attr in INNARDS
        and "tracker" in ast.unparse(node.value)
    ]
    assert reaches == []
