"""An extension of mkdocstrings' reader: an Equinox module is a dataclass, so its fields are its arguments."""

import griffe


class ModuleSignatures(griffe.Extension):
    def on_class_members(self, *, cls, **_):
        is_result = cls.docstring is None or "Attributes:" in cls.docstring.value
        if is_result or "__init__" in cls.members or "eqx.Module" not in map(str, cls.bases):
            return
        fields = [one for one in cls.attributes.values() if "instance-attribute" in one.labels]
        if fields and not any(field.name.startswith("_") for field in fields):
            parameters = griffe.Parameters(griffe.Parameter("self"), *map(as_parameter, fields))
            cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))


def as_parameter(field):
    default = field.value
    if str(default).startswith("eqx.field("):
        default = next((word.value for word in default.arguments if word.name == "default"), None)
    kind = griffe.ParameterKind.positional_or_keyword
    return griffe.Parameter(field.name, annotation=field.annotation, kind=kind, default=default)
