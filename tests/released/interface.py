"""The public interface as plain data, and the ways in which a later one could break a program."""

import inspect
import json
import re

import typer
from helpers import run

import msmcanprog as mcp
from msmcanprog.cli.main import app

MODULES = ("outcomes", "plots", "ttepe", "uncertainty")
# A user builds these. The other classes are only ever returned, so their constructors are not public.
BUILT_BY_USERS = ("Model", "Priors", "uncertainty.Inputs")
BY_POSITION = ("positional_only", "positional_or_keyword")
ANY_NUMBER = ("var_positional", "var_keyword")


def python_interface():
    """By dotted name: a function's arguments, an exception's bases, or an empty entry for anything else."""
    things = {name: getattr(mcp, name) for name in mcp.__all__}
    for module in MODULES:
        things |= {f"{module}.{name}": getattr(things[module], name) for name in things[module].__all__}
    found = {}
    for name, thing in things.items():
        if not inspect.isclass(thing):
            found[name] = {"arguments": arguments_of(thing)} if callable(thing) else {}
        elif issubclass(thing, Exception):
            found[name] = {"bases": [base.__name__ for base in thing.__mro__[1:]]}
        else:
            found[name] = {"arguments": arguments_of(thing)} if name in BUILT_BY_USERS else {}
            found |= {f"{name}.{member}": entry for member, entry in _members(thing).items()}
    return found


def _members(cls):
    names = set()
    for base in cls.__mro__:
        if base.__module__.startswith("msmcanprog"):
            # Fields and the attributes that `__init__` sets exist only on instances.
            names |= {*vars(base), *inspect.get_annotations(base)}
            if inspect.isfunction(base.__init__):
                names |= set(re.findall(r"\bself\.(\w+)", inspect.getsource(base)))
    members = {}
    for name in sorted(names):
        if name == "__call__" or not name.startswith("_"):
            member = getattr(cls, name, None)
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            members[name] = {"arguments": arguments_of(member)} if is_method else {}
    return members


def arguments_of(function):
    """Each as its name and kind, and then its default if it has one."""
    arguments = []
    for argument in inspect.signature(function).parameters.values():
        if argument.name != "self":
            default = [] if argument.default is argument.empty else [repr(argument.default)]
            arguments.append([argument.name, argument.kind.name.lower(), *default])
    return arguments


def breaks_in_python(released, today):
    breaks = []
    for name, was in released.items():
        if name not in today:
            breaks.append(f"{name} is gone")
        elif ("arguments" in was) != ("arguments" in today[name]):
            breaks.append(f"{name} has changed between a function and a value")
        elif "arguments" in was:
            breaks += [f"{name}: {each}" for each in breaks_in_arguments(was["arguments"], today[name]["arguments"])]
        elif not set(was.get("bases", [])) <= set(today[name].get("bases", [])):
            breaks.append(f"{name} has lost a base class")
    return breaks


def breaks_in_arguments(released, today):
    """Every call that was valid must still be, and mean the same."""
    breaks = []
    now = {name: (position, kind, default) for position, (name, kind, *default) in enumerate(today)}
    for position, (name, kind, *default) in enumerate(released):
        if kind in ANY_NUMBER:
            if kind not in [argument[1] for argument in today]:
                breaks.append(f"*{name} is gone")
        elif name not in now:
            breaks.append(f"{name} is gone")
        else:
            new_position, new_kind, new_default = now[name]
            if new_kind not in (kind, "positional_or_keyword") or (kind in BY_POSITION and new_position != position):
                breaks.append(f"{name} has moved")
            if default and new_default != default:
                breaks.append(f"{name} has another default")
    known = [argument[0] for argument in released]
    for name, (_, kind, default) in now.items():
        if name not in known and kind not in ANY_NUMBER and not default:
            breaks.append(f"{name} is new and has no default")
    return breaks


def command_interface():
    """By command: its arguments in order, and each spelling of each option."""
    group = typer.main.get_command(app)
    found = {}
    for name, command in {"msmcanprog": group, **group.commands}.items():
        found[name] = {"arguments": [], "options": {}}
        for given in command.params:
            entry = {"required": given.required, "default": repr(given.default), "repeats": given.multiple}
            if given.param_type_name == "argument":
                found[name]["arguments"].append(entry)
            else:
                for flag in [*given.opts, *given.secondary_opts]:
                    found[name]["options"][flag] = entry | {"takes_value": not given.is_flag}
    return found


def breaks_in_commands(released, today):
    breaks = []
    for name, was in released.items():
        if name not in today:
            breaks.append(f"{name} is gone")
            continue
        before, now = (dict(enumerate(each["arguments"], 1)) | each["options"] for each in (was, today[name]))
        for key, entry in before.items():
            if key not in now:
                breaks.append(f"{name}: {key} is gone")
            elif not _takes_the_same(entry, now[key]):
                breaks.append(f"{name}: {key} has changed")
        breaks += [f"{name}: {key} is new and required" for key in now if key not in before and now[key]["required"]]
    return breaks


def _takes_the_same(was, now):
    """What was required may gain a default, and what was given once may come to repeat."""
    if was.get("takes_value") != now.get("takes_value"):
        return False
    if was["repeats"] and not now["repeats"]:
        return False
    return was["required"] or (not now["required"] and was["default"] == now["default"])


def output_of(command, folder, out):
    """The JSON keys that a command prints, and the files that it saves. Its inputs are in `folder`."""
    words = [folder / word if (folder / word).is_file() else word for word in command.split()]
    result = run(*words, "--json", "--out", out)
    assert result.exit_code == 0, result.stderr
    return {"keys": sorted(keys_in(json.loads(result.stdout))), "files": sorted(path.name for path in out.iterdir())}


def keys_in(content, path=""):
    """The path to every key, with `[]` for the items of a list."""
    keys = set()
    if isinstance(content, dict):
        for key, value in content.items():
            keys |= {f"{path}/{key}", *keys_in(value, f"{path}/{key}")}
    elif isinstance(content, list):
        for item in content:
            keys |= keys_in(item, f"{path}[]")
    return keys
