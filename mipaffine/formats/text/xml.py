"""XML with line numbers, whatever the letter case of its tags, and without entities."""

import re
from dataclasses import dataclass, field, replace
from xml.parsers import expat

from mipaffine.formats.text.decoder import Line

DEEPEST_NESTING = 32

_DECLARATION = re.compile(r"\A<\?xml(\s)", re.I)
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#13;"})


@dataclass
class Element:
    tag: str
    place: Line
    attributes: dict[str, str] = field(default_factory=dict)
    pieces: list[str] = field(default_factory=list)
    children: list["Element"] = field(default_factory=list)

    @property
    def line(self) -> Line:
        return replace(self.place, text="".join(self.pieces))

    def all(self, tag: str) -> list["Element"]:
        return [child for child in self.children if child.tag == tag]


def escaped(text: str) -> str:
    return _NOT_IN_XML.sub(" ", text).translate(_ESCAPES)


def parse_xml(text: str, source: str) -> Element:
    """Through expat itself, which knows line numbers."""
    parser = expat.ParserCreate()
    skipped_lines = text[: len(text) - len(text.lstrip())].count("\n")
    stack = [Element("", Line(source, 1, ""))]

    def here() -> Line:
        return Line(source, parser.CurrentLineNumber + skipped_lines, "")

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(stack) > DEEPEST_NESTING:
            raise here().error(f"elements are nested over {DEEPEST_NESTING} deep. This is not a file of MIPAV's.")
        stack.append(Element(tag.rpartition(":")[2].lower(), here(), attributes))
        stack[-2].children.append(stack[-1])

    def refuse_doctype(*_: object) -> None:
        raise here().error("a DOCTYPE can define entities, which are never expanded. Remove it.")

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: stack.pop()
    parser.CharacterDataHandler = lambda piece: stack[-1].pieces.append(piece)
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        parser.Parse(_DECLARATION.sub(r"<?decoded\1", text.lstrip(), count=1), True)
    except UnicodeEncodeError:
        raise here().error("the XML holds bytes that are no text. Copy or export it again.") from None
    except expat.ExpatError as error:
        raise Line(source, error.lineno + skipped_lines, "").error(
            f"the XML is malformed or cut off ({expat.ErrorString(error.code)}). Copy or export it again."
        ) from None
    return stack[0].children[0]
