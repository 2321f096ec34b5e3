"""A DXF file's header, blocks and entities.

ezdxf's own loader wants a whole document, with tables and subclass markers. Scripts write far less, so only the
sections that matter are taken here.
"""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from ezdxf.entities import factory
from ezdxf.lldxf import repair, tagger
from ezdxf.lldxf.const import DXFError
from ezdxf.lldxf.encoding import decode_dxf_unicode
from ezdxf.lldxf.extendedtags import ExtendedTags
from ezdxf.lldxf.tags import group_tags
from ezdxf.lldxf.types import DXFTag
from ezdxf.math import BoundingBox2d
from ezdxf.tools.codepage import toencoding

from halolith.errors import InputError, require
from halolith.files import decode_text

Entity = Any
"""One of ezdxf's entities, which are told apart by their `dxftype()`."""

_BINARY = b"AutoCAD Binary DXF"
_OF_ANY_ENTITY = {5, 6, 8, 48, 60, 62, 67, 330, 370}  # group codes
_NEED_MARKERS = {"LWPOLYLINE", "ELLIPSE", "SPLINE", "HATCH", "MPOLYGON"}
_READ = _NEED_MARKERS | {"LINE", "CIRCLE", "ARC", "POLYLINE", "VERTEX", "SOLID", "TRACE", "3DFACE", "INSERT"}
_STRAY_VERTEX = "the DXF file is damaged: a VERTEX follows no POLYLINE"


@dataclass
class DxfBlock:
    """Entities that can be placed as one, or those of the drawing itself."""

    name: str
    base: complex = 0
    entities: list[Entity] = field(default_factory=list)


@dataclass(frozen=True)
class DxfLayer:
    """How CAD shows a layer. A frozen one hides the whole of a block that is placed on it."""

    is_frozen: bool
    is_off: bool


class Document:
    """What a DXF file holds, in text or in binary."""

    def __init__(self, data: bytes) -> None:
        self.header, self.blocks, self.model = dict[str, Any](), dict[str, DxfBlock](), DxfBlock("TOP")
        self.guessed_names = set[str]()
        """Names whose code page the file does not state."""
        self.layers = dict[str, DxfLayer]()
        """Those in the file's table, by their names."""
        self._objects = dict[str, list[DXFTag]]()  # by handle, those that lead from an INSERT to its clipping
        self._extended = dict[int, str]()  # the handle of the first of those, by the INSERT's id
        try:
            self._load(group_tags(tagger.tag_compiler(repair.tag_reorder_layer(_tags(data))), 0))
        except InputError:
            raise
        except (DXFError, ValueError, IndexError) as error:
            raise InputError(f"the DXF file is damaged or cut short: {str(error)[:200]!r}", "layout") from None

    def name(self, text: str) -> str:
        """A layer's or a block's name: as UTF-8 if it is that, and else in the file's code page."""
        raw = text.encode(errors="surrogateescape").strip(b" \t")
        try:
            return decode_dxf_unicode(raw.decode())
        except UnicodeDecodeError:
            name = decode_dxf_unicode(raw.decode(toencoding(self._code_page or "ANSI_1252"), "backslashreplace"))
        if not self._code_page:
            self.guessed_names.add(name)
        return name

    def block(self, name: str) -> DxfBlock | None:
        """The block that an INSERT names, in whatever case."""
        return self.blocks.get(name) or next((b for b in self.blocks.values() if b.name.lower() == name.lower()), None)

    def clipping(self, insert: Entity) -> list[complex] | None:
        """The outline, in its block's coordinates, of all that an INSERT shows. None unless XCLIP has clipped it."""
        tags = self._objects.get(self._extended.get(id(insert), ""), [])
        for key in ("ACAD_FILTER", "SPATIAL"):
            tags = next((self._objects.get(to.value, []) for name, to in pairwise(tags) if name == (3, key)), [])
        found: Entity = tags and factory.load(ExtendedTags(tags))
        if not tags or not found.dxf.is_clipping_enabled:
            return None
        corners = list(found.boundary_vertices)  # of an inverted clipping too, these go round what is left
        if len(corners) == 2:
            corners = list(BoundingBox2d(corners).rect_vertices())
        return [complex(one.x, one.y) for one in found.inverse_insert_matrix.transform_vertices(corners)]

    @property
    def _code_page(self) -> str:
        return str(self.header.get("$DWGCODEPAGE", "")).strip().upper()

    def _load(self, groups: Iterable[list[DXFTag]]) -> None:
        section, block = "", None
        for tags in groups:
            kind = tags[0].value
            if kind == "SECTION":
                section = str(tags[1].value).strip()
                block = self.model if section == "ENTITIES" else None
                pairs = pairwise(tags[2:])
                self.header |= {name.value.strip(): value.value for name, value in pairs if name.code == 9}
            elif kind in ("ENDSEC", "ENDBLK"):
                section, block = section * (kind == "ENDBLK"), None
            elif kind == "EOF":
                break
            elif kind == "BLOCK" and section == "BLOCKS":
                values = {tag.code: tag.value for tag in tags}
                block = DxfBlock(self.name(values.get(2, "")), complex(*values.get(10, (0, 0))[:2]))
                twice = f"the file defines the block {block.name} twice: rename or remove one"
                require(self.blocks.setdefault(block.name, block) is block, "layout", twice)
            elif kind == "LAYER" and section == "TABLES":
                values = {tag.code: tag.value for tag in tags}
                self.layers[self.name(values.get(2, ""))] = DxfLayer(bool(values.get(70, 0) & 1), values.get(62, 1) < 0)
            elif kind in ("DICTIONARY", "SPATIAL_FILTER") and section == "OBJECTS":
                self._objects[next((tag.value for tag in tags if tag.code == 5), "")] = tags
            elif block and kind == "VERTEX":
                require(block.entities and block.entities[-1].dxftype() == "POLYLINE", "layout", _STRAY_VERTEX)
                block.entities[-1].vertices.append(_entity(tags))
            elif block and kind != "SEQEND":
                block.entities.append(entity := _entity(tags))
                if kind == "INSERT" and (handle := next((tag.value for tag in tags if tag.code == 360), None)):
                    self._extended[id(entity)] = handle
        require(not section, "layout", f"the DXF file is cut short, within its section {section[:20]}")


def _tags(data: bytes) -> Iterator[DXFTag]:
    if data.startswith(_BINARY):
        return tagger.binary_tags_loader(data)
    text = decode_text(data) if b"\0" in data[:8] else data.decode("utf-8-sig", "surrogateescape")
    return tagger.ascii_tags_loader(io.StringIO(text.strip(" \t\r\n\x1a\0") + "\n0\nEOF\n", newline=None))


def _entity(tags: list[DXFTag]) -> Entity:
    """An entity from its tags. Those of the newer kinds get any subclass markers that they lack."""
    kind = tags[0].value
    if kind in _NEED_MARKERS and sum(tag.code == 100 for tag in tags) < 2:
        general = [tag for tag in tags[1:] if tag.code in _OF_ANY_ENTITY]
        own = [tag for tag in tags[1:] if tag.code not in _OF_ANY_ENTITY and tag.code != 100]
        tags = [tags[0], DXFTag(100, "AcDbEntity"), *general, DXFTag(100, "AcDb"), *own]
    if kind in _READ:
        return factory.load(ExtendedTags(tags))
    return _Unread(kind, factory.load(ExtendedTags([DXFTag(0, "POINT"), *(one for one in tags if one.code == 8)])).dxf)


@dataclass(frozen=True)
class _Unread:
    """An entity that draws no area, of which only the kind and the layer are kept."""

    kind: str
    dxf: Any

    def dxftype(self) -> str:
        return self.kind
