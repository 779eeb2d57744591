"""Every line of each release's `surface.txt` still holds."""

import ast
import functools
import inspect
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest
import typer.main

from photonlock.core import Controller, Tracker
from photonlock.service.cli import app
from photonlock.service.settings import ServiceSettings
from tests.running import eventually, serving

SURFACES = sorted(Path(__file__).parent.glob("*/surface.txt"))
LINES = sorted({line for path in SURFACES for line in path.read_text().splitlines()})


def promised(kind):
    lines = [line.removeprefix(f"{kind} ") for line in LINES if line.startswith(f"{kind} ")]
    assert lines
    return lines


@pytest.fixture(scope="module")
def service():
    with serving() as service:
        eventually(lambda: "position_pixels:x" in (now := service.metrics()) and "command:u" in now)
        yield service


def test_every_kind_of_line_is_checked():
    kinds = {"command", "field", "metric", "python", "route", "setting"}
    assert {line.split()[0] for line in LINES} == kinds


def test_commands_and_flags():
    group, offered = typer.main.get_command(app), set()
    for name, command in group.commands.items():
        for parameter in command.get_params(command.context_class(command)):
            offered |= {f"{name} {flag}" for flag in (*parameter.opts, *parameter.secondary_opts)}
    assert set(promised("command")) - offered == set()


def test_settings():
    values = ServiceSettings.parse({}).model_dump()
    offered = {f"{section}.{key}" for section in values for key in values[section]}
    assert set(promised("setting")) - offered == set()


def test_json_fields(service):
    def paths(value, prefix=""):
        for key, inner in value.items() if isinstance(value, dict) else ():
            yield prefix + key
            yield from paths(inner, f"{prefix}{key}.")

    routes = {line.split()[0] for line in promised("field")}
    offered = {f"{route} {path}" for route in routes for path in paths(service.get(route))}
    assert set(promised("field")) - offered == set()


def test_metrics_and_their_types(service):
    offered = re.findall(r"^# TYPE (.*)", service.http.get("/metrics").text, re.MULTILINE)
    assert set(promised("metric")) - set(offered) == set()


def test_routes(service):
    for line in promised("route"):
        method, path = line.split()
        answer = service.http.request(method, path, json={} if method == "PATCH" else None)
        assert answer.status_code == 200, line
    # One of them dropped the lock, without which some metrics are absent.
    eventually(lambda: service.get("/v1/estimate")["state"] == "locked")


@functools.cache
def public_names():
    paths = [line for line in promised("python") if line.startswith("photonlock.")]
    return {path.rpartition(".")[2]: path for path in paths}


def find(name):
    """`Class.member` is sought on an instance where `__init__` may be what sets it."""
    first, _, member = name.partition(".")
    if first == "photonlock":
        return pkgutil.resolve_name(name)
    found = pkgutil.resolve_name(public_names()[first])
    if member and found in (Tracker, Controller):
        tracker = Tracker({"detector": {"width": 64, "height": 64}})
        found = tracker if found is Tracker else Controller(tracker)
    return getattr(found, member) if member else found


@pytest.mark.parametrize("line", promised("python"))
def test_python(line):
    if match := re.fullmatch(r"([\w.]+)\((\w+)\)(?: at (\d+))?", line):
        name, argument, position = match.groups()
        parameters = dict(inspect.signature(find(name)).parameters)
        parameters.pop("self", None)
        parameter = parameters[argument]
        if position is None:
            assert parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        else:
            assert parameter.kind == parameter.POSITIONAL_OR_KEYWORD
            assert list(parameters).index(argument) == int(position)
        required = [key for key, each in parameters.items() if each.default is each.empty]
        known = " ".join(promised("python"))
        assert [key for key in required if f"{name}({key})" not in known] == []
    elif match := re.fullmatch(r"([\w.]+) = (\d+)", line):
        assert find(match[1]) == int(match[2])
    elif match := re.fullmatch(r"(\w+) (\[.*\])", line):
        assert find(match[1]) == np.dtype(ast.literal_eval(match[2]))
    else:
        find(line)
