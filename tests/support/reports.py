"""Reading a report, and changing the folder that it is made from."""

import base64
import json
from html.parser import HTMLParser
from xml.etree.ElementTree import TreeBuilder

FOLDER = '<i>"l\'été" & $x$'
CONTROL = '"><script>alert("é")</script> $\\nonsense$ 厚さ'
LIMIT = "=1+1 <img src=x onerror='alert(1)'> " + 20 * "long"


class Page(HTMLParser):
    """A folder's report, as a tree of elements."""

    def __init__(self, folder):
        super().__init__()
        self._builder = TreeBuilder()
        self.feed((folder / "report.html").read_text(encoding="utf-8").strip())
        self.root = self._builder.close()
        self.sections = {s.findtext("h2"): s for s in self.root.iter("section")}
        self.figures = {d.findtext("dt"): d.findtext("dd") for d in self.root.findall(".//dl/div")}

    def handle_starttag(self, tag, attrs):
        self._builder.start(tag, dict(attrs))
        if tag in ("img", "meta"):
            self._builder.end(tag)

    def handle_endtag(self, tag):
        self._builder.end(tag)

    def handle_data(self, data):
        self._builder.data(data)

    def rows(self, section):
        rows = self.sections[section].iter("tr")
        return {row[0].text: [cell.text for cell in row[1:]] for row in rows}

    def images(self, section):
        images = self.sections[section].iter("img")
        return {i.get("alt"): base64.b64decode(i.get("src").partition(",")[2]) for i in images}


def number(text):
    return float(text.replace("−", "-"))


def edit(**entries):
    return lambda path: path.write_text(json.dumps(json.loads(path.read_text()) | entries))
