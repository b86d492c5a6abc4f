"""How the instances of a service come to exist."""

from typing import Literal, Self

from pydantic import Field, model_validator

from overlane.model.address import Address
from overlane.model.base import Model, Name, Text

DriverName = Literal["process", "docker"]


class Run(Model):
    command: tuple[Text, ...] | None = Field(None, min_length=1)
    """Started on demand. `{port}` stands for the port on 127.0.0.1 where it must listen."""
    endpoints: dict[Name, Address] | None = Field(None, min_length=1)
    """Servers that already run, by the node that reaches each."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (self.command is None) == (self.endpoints is None):
            raise ValueError("expected exactly one of command and endpoints")
        return self

    @property
    def driver(self) -> DriverName | None:
        return None if self.endpoints else "process"
