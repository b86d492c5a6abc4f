"""`host:port` in users' files."""

from typing import Annotated

from pydantic import AfterValidator

from overlane_protocol.address import split_address


def _checked(text: str) -> str:
    split_address(text)
    return text


Address = Annotated[str, AfterValidator(_checked)]
