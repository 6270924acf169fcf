"""A MkDocs hook that turns formulas into MathML, which browsers show without a script.

Formulas are written as GitHub reads them: in a ``math`` block, or inline as ``$`x`$``.
"""

import html
import re

from latex2mathml.converter import convert

BLOCK = re.compile(r'<pre[^>]*><code class="language-math">(.*?)</code></pre>', re.DOTALL)
INLINE = re.compile(r"\$<code>(.*?)</code>\$", re.DOTALL)


def on_page_content(content: str, **_: object) -> str:
    content = BLOCK.sub(lambda m: convert(html.unescape(m[1]), display="block"), content)
    return INLINE.sub(lambda m: convert(html.unescape(m[1])), content)
