"""The two array shapes in use. As pydantic fields they are JSON lists of finite numbers."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import GetPydanticSchema
from pydantic_core import core_schema


def _to_array(values: list[Any]) -> NDArray[np.float64]:
    try:
        return np.array(values, dtype=float)
    except ValueError:
        raise ValueError("rows differ in length") from None


def _as_lists(depth: int) -> GetPydanticSchema:
    lists: core_schema.CoreSchema = core_schema.float_schema(allow_inf_nan=False, strict=True)
    for _ in range(depth):
        lists = core_schema.list_schema(lists, fail_fast=True, min_length=1)
    parsed = core_schema.no_info_after_validator_function(_to_array, lists)
    schema = core_schema.json_or_python_schema(
        json_schema=parsed,
        python_schema=core_schema.is_instance_schema(np.ndarray),
        serialization=core_schema.plain_serializer_function_ser_schema(
            np.ndarray.tolist, when_used="json"
        ),
    )
    return GetPydanticSchema(lambda _source, _handler: schema)


Vector = Annotated[NDArray[np.float64], _as_lists(1)]
"""One value per step, or per scenario where the name says so."""

Matrix = Annotated[NDArray[np.float64], _as_lists(2)]
"""`[scenario][step]`, scenario 0 first."""
