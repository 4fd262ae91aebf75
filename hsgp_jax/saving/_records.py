"""Flat parts of a document, as tables from the format's keys to an object's attributes."""

from typing import Any

from .._arrays import assemble
from ._archive import Document


class Record:
    """Maps a class to a document, as key=attribute. Keys never change; attributes may."""

    def __init__(self, cls: Any, **attributes: str) -> None:
        self.cls = cls
        self._attributes = attributes

    def write(self, value: object) -> Document:
        return {key: getattr(value, name) for key, name in self._attributes.items()}

    def read(self, document: Document, **more: Any) -> Any:
        """Return the object in a document, with any `more` attributes that it does not hold."""
        fields = {name: document[key] for key, name in self._attributes.items()}
        fields |= more

        if issubclass(self.cls, tuple):
            return self.cls(**fields)
        # A constructor may take other arguments than the fields that it sets.
        return assemble(self.cls, **fields)


class Kinds(dict[str, Record]):
    """Records that a document's "type" tells apart."""

    def write(self, value: object) -> Document:
        for name, record in self.items():
            if record.cls is type(value):
                return {"type": name} | record.write(value)
        raise TypeError(f"A {type(value).__name__} cannot be saved.")

    def read(self, document: Document, **more: Any) -> Any:
        return self[document["type"]].read(document, **more)
