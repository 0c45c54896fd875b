"""XML as a tree, whatever an editor has done to its encoding."""

import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element as Xml

from dolfinx_equilibrated.meshfiles.omissions import unread

_DECLARATION = re.compile(rb"\A\s*<\?xml[^>]*>")


def xml_root(content: bytes) -> Xml:
    """The outermost element."""
    try:
        try:
            return ElementTree.fromstring(content.lstrip())
        except (ElementTree.ParseError, ValueError):
            return ElementTree.fromstring(without_declaration(content))
    except (ElementTree.ParseError, LookupError) as error:
        raise ValueError(f"its XML is truncated or damaged ({error})") from None


def without_declaration(content: bytes) -> bytes:
    """An editor that changes the encoding leaves the old one in the declaration."""
    return _DECLARATION.sub(b"", content)


def require_children(parent: Xml, *known: str) -> None:
    """Refuse an element that holds one of any other kind."""
    if unknown := {child.tag.rpartition("}")[2] for child in parent}.difference(known):
        raise unread("XML element", min(unknown))
