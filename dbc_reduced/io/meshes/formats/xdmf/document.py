"""The elements of an XDMF file, with includes and references followed, and the arrays of its DataItems."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from lxml import etree

from ....text import read_bytes, require_file
from ...contents import MeshFault
from ..markup import xml_root
from ..numbers import parsed

DEEPEST = 30  # references in a row
_CODES = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u", "short": "i", "ushort": "u"}


@dataclass(frozen=True)
class Node:
    element: etree.ElementBase
    path: Path  # of the file that holds it
    depth: int = 0

    def get(self, *names: str, default: str = "") -> str:
        """The first of these attributes that is there. XDMF has two names for several."""
        return next((self.element.get(name) for name in names if name in self.element.attrib), default)

    def children(self, tag: str) -> list["Node"]:
        found = (node for child in self.element for node in Node(child, self.path, self.depth)._targets())
        return [node for node in found if node.element.tag == tag]

    def _targets(self) -> Iterator["Node"]:
        tree, path = self.element.getroottree(), self.path
        if etree.QName(self.element).localname == "include":
            if self.get("href"):
                path = path.parent / self.get("href")
                tree = xml_root(read_bytes(path)).getroottree()
            pointer = re.sub(r"(?s)^xpointer\((.*)\)$", r"\1", self.get("xpointer", default="/*").strip())
            if steps := re.fullmatch(r"element\(([/\d]+)\)", pointer):
                pointer = re.sub(r"\d+", r"*[\g<0>]", steps[1])
        elif pointer := self.get("Reference"):
            pointer = (self.element.text or "").strip() if pointer == "XML" else pointer
        else:
            yield self
            return
        if self.depth > DEEPEST:
            raise MeshFault(f"has a reference that loops: {pointer}")
        if not (targets := tree.xpath(pointer)):
            raise MeshFault(f"refers to {pointer}, which it does not hold")
        for target in targets:
            yield from Node(target, path, self.depth + 1)._targets()

    def arrays(self) -> list[np.ndarray]:
        return [item._values() for item in self.children("DataItem")]

    def array(self) -> np.ndarray:
        if len(arrays := self.arrays()) != 1:
            raise MeshFault(f"has {len(arrays)} DataItems in a {self.element.tag}, where one is read")
        return arrays[0]

    def _values(self) -> np.ndarray:
        kind, shape = (
            self.get("ItemType", "Type", default="Uniform"),
            list(map(int, self.get("Dimensions").split())),
        )
        if kind.lower() == "hyperslab":
            selection, source = self.arrays()
            starts, strides, counts = selection.astype(int).reshape(3, -1)
            values = source[
                np.ix_(*(a + s * np.arange(n) for a, s, n in zip(starts, strides, counts, strict=True)))
            ]
        elif kind.lower() == "uniform":
            values = self._stored(int(np.prod(shape)) if shape else -1)
        else:
            raise MeshFault(f"has a DataItem of the type {kind}; write the numbers themselves")
        if shape and values.size != np.prod(shape):
            raise MeshFault(
                f"has a DataItem of {values.size} numbers with the Dimensions {self.get('Dimensions')}"
            )
        return values.reshape(shape or values.shape)

    def _stored(self, count: int) -> np.ndarray:
        text, storage = (self.element.text or "").strip(), self.get("Format", default="XML").upper()
        number = self.get("NumberType", "DataType", default="Float").lower()
        size = self.get("Precision", default="1" if "char" in number else "2" if "short" in number else "4")
        if storage == "XML":
            values = parsed(text.encode(), float if number == "float" else int)
            return values.astype("f4") if (number, self.get("Precision")) == ("float", "4") else values
        if storage in ("HDF", "HDF5", "H5"):
            name, _, dataset = text.rpartition(":/") if ":/" in text else text.rpartition(":")
            require_file(source := self.path.resolve().parent / name.strip())
            with h5py.File(source, "r") as file:
                if dataset not in file:
                    raise MeshFault(f"refers to {dataset} in {source.name}, which that file does not hold")
                return file[dataset][()]
        if storage != "BINARY" or self.get("Compression", default="Raw") != "Raw":
            raise MeshFault(
                f"has a DataItem in the Format {storage} {self.get('Compression')}; use HDF or XML"
            )
        order = {"big": ">", "little": "<"}.get(self.get("Endian").lower(), "=")
        beside = self.path.parent / text  # meshio gives the path from the folder that it ran in
        stored = read_bytes(Path(text) if Path(text).is_file() and not beside.is_file() else beside)
        return np.frombuffer(
            stored, f"{order}{_CODES[number]}{size}", count, int(self.get("Seek", default="0"))
        )
