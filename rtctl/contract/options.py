"""The base of every section of an experiment or rig file."""

import re
from typing import Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict


class Options(BaseModel):
    """Keys of a YAML section. Unknown keys are refused; values do not change once validated."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True, populate_by_name=True)


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if not pair[0] < pair[1]:
        raise ValueError(f"[{pair[0]:g}, {pair[1]:g}] is not a range: write [lowest, highest]")
    return pair


def _any_case(word: Any) -> Any:
    return word.strip().lower().replace("-", "_").replace(" ", "_") if isinstance(word, str) else word


ASCENDING = AfterValidator(_ascending)
ANY_CASE = BeforeValidator(_any_case)


def spelled_like(pattern: str, example: str) -> AfterValidator:
    def check(name: str) -> str:
        if not re.fullmatch(pattern, name):
            raise ValueError(f'"{name[:40]}" is not a name that fits here: write one like "{example}"')
        return name

    return AfterValidator(check)
