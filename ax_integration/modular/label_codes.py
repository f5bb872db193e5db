"""From the columns that Ax's own transforms make back to one code for each categorical."""

from collections.abc import Collection

import torch
from ax.adapter.transforms.one_hot import OH_PARAM_INFIX
from ax.core.search_space import SearchSpaceDigest
from botorch.models.transforms.input import InputTransform
from torch import Tensor


class LabelCodes(InputTransform):
    """Gives each parameter one column: a one-hot group, or an unordered choice, becomes a code.

    A model is built on coded rows, so only the points that it is asked about are transformed.

    Args:
        digest: Ax's description of its columns.
        as_labels: Ordered choices to code as well. Ax calls every two-level choice ordered.

    Attributes:
        names: The parameter of each resulting column.
        levels: The number of codes in each categorical one.
    """

    def __init__(self, digest: SearchSpaceDigest, as_labels: Collection[str] = ()) -> None:
        super().__init__()
        self.transform_on_train = False
        self.transform_on_eval = True
        self.transform_on_fantasize = True
        groups = parameter_columns(digest)
        unordered = {*digest.categorical_features, *digest.task_features}
        self.names = list(groups)
        self.groups = list(groups.values())
        self.choices: dict[int, list[float]] = {}
        self.levels: dict[int, int] = {}
        for position, (name, (first, *others)) in enumerate(groups.items()):
            if others:
                self.levels[position] = 1 + len(others)
            elif first in digest.discrete_choices and (first in unordered or name in as_labels):
                self.choices[position] = list(digest.discrete_choices[first])
                self.levels[position] = len(self.choices[position])

    def transform(self, X: Tensor) -> Tensor:
        """Map `... x d` in Ax's columns to `... x parameters`."""
        columns = []
        for position, group in enumerate(self.groups):
            values = X[..., group]
            if position in self.choices:
                values = -(values - X.new_tensor(self.choices[position])).abs()
            columns.append(values.argmax(-1).to(X) if position in self.levels else values[..., 0])
        return torch.stack(columns, -1)


def parameter_columns(digest: SearchSpaceDigest) -> dict[str, list[int]]:
    """Ax's columns for each parameter. It puts the one-hot groups last."""
    groups: dict[str, list[int]] = {}
    for column, name in enumerate(digest.feature_names):
        groups.setdefault(name.partition(OH_PARAM_INFIX)[0], []).append(column)
    return groups
