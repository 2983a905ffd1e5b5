"""Gmsh's $NodeData and $ElementData. A view may come in several sections: time steps, and partitions."""

from dataclasses import dataclass

import numpy as np

from ..numbers import Numbering, decoded, parsed, whole
from .stream import Encoding


@dataclass
class View:
    name: str
    step: int
    components: int
    count: int
    body: bytes

    @classmethod
    def of(cls, body: bytes) -> "View":
        header = []
        for _ in ("strings", "reals", "integers"):
            length, body = body.lstrip().split(b"\n", 1)
            entries = []
            for _ in range(int(length)):
                entry, body = body.lstrip().split(b"\n", 1)
                entries.append(entry.strip())
            header.append(entries)
        step, components, count = map(int, header[2][:3])
        return cls(decoded(header[0][0].strip(b'"')) if header[0] else "", step, components, count, body)

    def table(self, encoding: Encoding) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the nodes or elements, and their values."""
        if encoding.text or not self.count:
            table = parsed(self.body).reshape(self.count, 1 + self.components)
            return whole(table[:, 0]), table[:, 1:]
        index_bytes = (len(self.body) - 1 + self.count // 2) // self.count - 8 * self.components
        layout = [
            ("number", f"{encoding.order}i{index_bytes}"),
            ("values", f"{encoding.order}f8", (self.components,)),
        ]
        records = np.frombuffer(self.body, layout, self.count)
        return whole(records["number"]), records["values"]


def last_steps(
    bodies: list[bytes], encoding: Encoding, numbers: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, int]]:
    """Each view's values in the order of `numbers`, NaN where there are none; and its count of steps."""
    named: dict[str, list[View]] = {}
    for view in map(View.of, bodies):
        named.setdefault(view.name, []).append(view)
    fields, steps = {}, {}
    for name, views in named.items():
        last = max(view.step for view in views)
        tables = [view.table(encoding) for view in views if view.step == last]
        listed, values = (np.concatenate(parts) for parts in zip(*tables, strict=True))
        gap = np.full((1, values.shape[1]), np.nan)
        fields[name] = np.concatenate([values, gap])[Numbering(listed).rows(numbers)]
        rewritten = sum(np.array_equal(tables[0][0], table[0]) for table in tables)
        steps[name] = max(len({view.step for view in views}), rewritten)
    return fields, steps
