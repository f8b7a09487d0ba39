"""The public surface of whichever paracal is imported, as one fact a line."""

import dataclasses
import importlib
import inspect

import typer.main

from paracal import cli

MODULES = ("paracal", "paracal.bounds", "paracal.simulation")


def _parameters(name, function):
    for place, (_, parameter) in enumerate(inspect.signature(function).parameters.items()):
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {parameter.name} at {place}"
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield f"{name} takes any {parameter.kind.description}"
        elif parameter.default is parameter.empty:
            yield f"{name} takes {parameter.name}"
            yield f"{name} NEEDS {parameter.name}"
        else:
            yield f"{name} takes {parameter.name}"
            yield f"{name} defaults {parameter.name} to {parameter.default!r}"


def _python(name, thing):
    yield name
    if not inspect.isclass(thing):
        yield from _parameters(name, thing) if callable(thing) else ()
    elif issubclass(thing, BaseException):
        yield from (f"{name} is a {base.__name__}" for base in thing.__mro__[1:-2])
    elif hasattr(thing, "model_fields"):
        yield from (f"{name}.{field}" for field in thing.model_fields)
    else:
        yield from _parameters(name, thing)
        if dataclasses.is_dataclass(thing):
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(thing))
        for member, value in vars(thing).items():
            if not member.startswith("_"):
                yield from _python(f"{name}.{member}", value if inspect.isfunction(value) else None)


def _command(name, command):
    yield name
    for word, child in getattr(command, "commands", {}).items():
        yield from _command(f"{name} {word}", child)
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for each in command.params:
        if each in arguments:
            label = f"argument {arguments.index(each)}"
            yield f"{name} {label}, {'several' if each.nargs < 0 else 'one'}"
        else:
            label = each.opts[0]
            value = "" if each.is_flag else " VALUE"
            yield from (f"{name} {flag}{value}" for flag in (*each.opts, *each.secondary_opts))
            if each.envvar:
                yield f"{name} {label} reads {each.envvar}"
        if each.required:
            yield f"{name} NEEDS {label}"


def facts():
    found = set()
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            found.update(_python(f"{module.__name__}.{name}", getattr(module, name)))
    for word in cli.COMMANDS:
        command = typer.main.get_command(cli._build_app([word])).commands[word]
        found.update(_command(f"paracal {word}", command))
    return found
