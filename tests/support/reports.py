"""What a report shows, taken out of its HTML."""

import base64
import re
from html import unescape


def pictures(page):
    return [unescape(name) for name in re.findall(r'<img src="data:image/[^"]+" alt="([^"]+)"', page)]


def downloads(page):
    found = re.findall(r'<a download="([^"]+)" href="data:[^,]+,([^"]+)"', page)
    return {name: base64.b64decode(content) for name, content in found}


def words(page):
    body = page[page.index("<main>") : page.index("<details>")]
    return " ".join(unescape(re.sub("<[^>]+>", " ", body)).split())
