"""XML as editors on any system save it."""

import re

from lxml import etree

from ...text import plain_text
from .numbers import decoded

_DECLARATION = re.compile(rb"<\?xml[^>]*?(?:encoding\s*=\s*[\"']([\w-]+)[^>]*)?>")


def as_utf8(text: bytes) -> bytes:
    """Without the declaration, which may name an encoding that the text no longer has."""
    declaration = _DECLARATION.match(text)
    text = text[declaration.end() :] if declaration else text
    try:
        return text.decode().encode()
    except UnicodeDecodeError:
        encoding = declaration[1].decode() if declaration and declaration[1] else "utf-8"
        return (decoded(text) if encoding.lower().startswith("utf") else text.decode(encoding)).encode()


def xml_root(data: bytes) -> etree.ElementBase:
    """Entities that name other files or addresses are not followed."""
    parser = etree.XMLParser(
        resolve_entities="internal", no_network=True, huge_tree=True, remove_comments=True, remove_pis=True
    )
    return etree.fromstring(as_utf8(plain_text(data).lstrip()), parser)
