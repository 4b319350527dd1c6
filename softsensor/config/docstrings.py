"""The docstring under each field of a section, for the reference and the JSON Schema.

pydantic can collect them itself, but it would then parse the schema's source at the start of every command.
"""

import ast
import inspect
from itertools import pairwise

from pydantic import BaseModel


def docstrings(table: type[BaseModel]) -> dict[str, str]:
    """By key, inherited ones included."""
    found = {}
    for owner in reversed(table.__mro__[: table.__mro__.index(BaseModel)]):
        [definition] = ast.parse(inspect.getsource(owner)).body
        assert isinstance(definition, ast.ClassDef)
        for pair in pairwise(definition.body):
            match pair:
                case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                    found[name] = inspect.cleandoc(text)
    return {field.alias or name: found[name] for name, field in table.model_fields.items() if name in found}
