"""Between the designs of a space and their params. Each dimension states its own part."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

from queuewright.models.base import Model
from queuewright.models.errors import InputError
from queuewright.models.inputs.hints import suggest
from queuewright.optimize.space.designs import Point, Space
from queuewright.optimize.space.dimensions import Scheme
from queuewright.optimize.space.params import Param, ParamValue

# optuna takes some seconds for a single trial with this many params.
MOST_PARAMS = 100_000


class Coding:
    """The params of a space. A dimension with more than `most` of them is left out.

    Attributes
    ----------
    params : by name.
    left_out : the names of the dimensions that have too many.
    """

    def __init__(self, space: Space, most: int = MOST_PARAMS) -> None:
        self._space = space
        self._by_dimension: dict[str, dict[str, Param]] = {}
        self.left_out: list[str] = []
        extremes = space.extreme_models()
        for dimension in space.dimensions:
            own = dict(itertools.islice(dimension.params(extremes), most + 1))
            if len(own) > most:
                self.left_out.append(dimension.name)
            else:
                self._by_dimension[dimension.name] = own
        self.params = {name: each for own in self._by_dimension.values() for name, each in own.items()}

    @classmethod
    def whole(cls, space: Space) -> Coding:
        """For a sampler, which must choose all of a design."""
        coding = cls(space)
        if coding.left_out:
            raise InputError(
                f"has more than {MOST_PARAMS:,} params, which is too many for optuna. Vary a simpler form.",
                ("search", "vary", coding.left_out[0]),
            )
        return coding

    def suggest(self, trial: Any) -> dict[str, ParamValue]:
        """The params that an optuna trial draws."""
        return {name: param.suggest(trial, name) for name, param in self.params.items()}

    def decode(self, params: Mapping[str, Any]) -> Point:
        """The design that the params spell. Any further params are passed over."""
        values = self._checked(params)
        space = self._space
        scheme = space.find(Scheme)
        point = {
            each.name: None if each is scheme else each.decode(values, space.base)
            for each in space.dimensions
        }
        if scheme:
            point[scheme.name] = scheme.decode(values, space.build(point))
        return point

    def encode(self, point: Point, model: Model) -> dict[str, ParamValue]:
        """Params that spell the design `model`, at `point`. Those that it ignores are at their least."""
        params: dict[str, ParamValue] = {}
        for dimension in self._space.dimensions:
            if dimension.name in self.left_out:
                continue
            context = model if isinstance(dimension, Scheme) else self._space.base
            if used := dimension.encode(point[dimension.name], context):
                own = self._by_dimension[dimension.name]
                params |= {name: param.nearest(used.get(name, param.low)) for name, param in own.items()}
        return params

    def _checked(self, params: Mapping[str, Any]) -> dict[str, ParamValue]:
        values = {}
        for name, param in self.params.items():
            try:
                if name not in params:
                    others = [str(each) for each in params if each not in self.params]
                    hint = f" {others[0]!r} is no param. {suggest(others[0], self.params)}" if others else ""
                    raise InputError(f"is required.{hint}")
                values[name] = param.checked(params[name])
            except InputError as error:
                raise error.under("params", name) from None
        return values
