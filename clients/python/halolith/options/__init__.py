"""What to work on, and how. Each option is declared once, and its flag, its key and its way into a message follow."""

from halolith.options.correction import POLYGON_FORMATS, Options
from halolith.options.layout import Layout, LayoutLike

__all__ = ["POLYGON_FORMATS", "Layout", "LayoutLike", "Options"]
