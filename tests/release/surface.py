"""What a program can be written against: routes, fields, flags and signatures, as a set of plain facts.

A later release may add facts. It may add no demand: a field, flag or argument that a caller must now give.
"""

import inspect
import json

import typer
from pydantic import BaseModel

import spatialme
from spatialme_service import client
from spatialme_service.api.app import create_app
from spatialme_service.cli import app
from spatialme_worker.settings import Settings

_BOUNDS = ("minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "minItems", "maxItems", "maxLength")


def _forms(schema):
    """Each form of value that a schema allows."""
    for branch in schema.get("anyOf", []) + schema.get("oneOf", []):
        yield from _forms(branch)
    if "$ref" in schema:
        yield schema["$ref"].rpartition("/")[2]
    elif "enum" in schema or "const" in schema:
        yield from map(json.dumps, schema.get("enum") or [schema["const"]])
    elif "type" in schema:
        kind = schema["type"] + "".join(f" {name}={schema[name]:g}" for name in _BOUNDS if name in schema)
        inner = schema.get("items") or schema.get("additionalProperties")
        yield from [f"{kind} of {form}" for form in _forms(inner)] if isinstance(inner, dict) else [kind]


def _field(name, schema):
    yield name
    yield from (f"{name} takes {form}" for form in _forms(schema))
    if "default" in schema and not isinstance(schema["default"], dict):
        yield f"{name} defaults to {json.dumps(schema['default'])}"


def _reached(node, schemas, seen):
    """The names of the schemas that `node` refers to, directly or not."""
    for name in schemas:
        if name not in seen and f'/{name}"' in json.dumps(node):
            seen.add(name)
            _reached(schemas[name], schemas, seen)
    return seen


def _http():
    document = create_app(Settings()).openapi()
    schemas, bodies = document["components"]["schemas"], []
    for path, operations in document["paths"].items():
        for verb, operation in operations.items():
            route = f"route {verb.upper()} {path}"
            bodies.append(operation.get("requestBody"))
            yield f"{route} is {operation['operationId']}"
            yield from (f"{route} answers {status}" for status in operation["responses"])
            for parameter in operation.get("parameters", []):
                yield from _field(f"{route} parameter {parameter['name']}", parameter["schema"])
                yield from [f"{route} demands {parameter['name']}"] * parameter.get("required", False)
    requests = _reached(bodies, schemas, set())
    for model, schema in schemas.items():
        for name, field in schema.get("properties", {}).items():
            yield from _field(f"model {model} field {name}", field)
        verb = "demands" if model in requests else "always has"
        yield from (f"model {model} {verb} {name}" for name in schema.get("required", []))


def _command():
    root = typer.main.get_command(app)
    for name, command in {"spatialme": root, **root.commands}.items():
        yield f"command {name}"
        for parameter in command.params:
            for flag in parameter.opts:
                yield f"command {name} flag {flag}" + " repeats" * parameter.multiple
                yield from [f"command {name} demands {flag}"] * parameter.required
    yield from (f"setting {name}" for name in Settings.model_fields)


def _signature(name, function):
    yield f"function {name}"
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            yield f"function {name} takes any {parameter.kind.description} argument"
            continue
        yield f"function {name} takes {parameter.name}"
        if parameter.kind != parameter.KEYWORD_ONLY:
            yield f"function {name} takes {parameter.name} in position {position}"
        if parameter.default is parameter.empty:
            yield f"function {name} demands {parameter.name}"
        elif isinstance(parameter.default, str | float | int | None):
            yield f"function {name} defaults {parameter.name} to {parameter.default!r}"


def _members(name, value):
    if inspect.isfunction(value):
        yield from _signature(name, value)
    elif inspect.isclass(value):
        yield from (f"class {name} is a {base.__name__}" for base in value.__mro__)
        inherited = set(dir(BaseModel)) | set(dir(Exception))
        for member in set(dir(value)) - inherited | {"__init__"}:
            found = inspect.getattr_static(value, member)
            own = getattr(found, "__module__", "").startswith("spatialme")
            if not member.startswith("_") or (own and member.endswith("__")):
                yield f"class {name} has {member}"
                if inspect.isroutine(getattr(value, member)):
                    yield from _signature(f"{name}.{member}", getattr(value, member))


def _library():
    from spatialme.results import attenuation, base, fit, simulation

    public = {name: getattr(spatialme, name) for name in spatialme.__all__}
    for module in (client, attenuation, base, fit, simulation):
        public |= {
            f"{module.__name__}.{name}": value
            for name, value in vars(module).items()
            if inspect.isclass(value)
            and (value.__module__ == module.__name__ or name in getattr(module, "__all__", ()))
        }
    for name, value in public.items():
        yield f"name {name}"
        yield from _members(name, value)


def surface():
    return sorted({*_http(), *_command(), *_library()})
