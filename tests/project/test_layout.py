"""The package is laid out as docs/architecture.md says, and the tests mirror it."""

import re

from packaged import ROOT

from pdeopt.methods.catalogue import METHODS

PACKAGE = ROOT / "pdeopt"


def listing(folder):
    return {
        p.stem
        for p in [*folder.glob("*.py"), *(f.parent for f in folder.glob("*/__init__.py"))]
        if not p.name.startswith("__")
    }


def test_the_picture_has_every_package_and_entry_point():
    labels = re.findall(r'bold">(.*?)<', (ROOT / "docs/images/packages.svg").read_text())
    drawn = set(re.findall(r"\w+", " ".join(labels))) - {"py"}
    assert drawn == listing(PACKAGE) | listing(PACKAGE / "io") - {"files", "whole_file"}


def test_every_path_in_the_page_exists():
    paths = set(re.findall(r"`([\w/]+(?:/|\.py))`", (ROOT / "docs/architecture.md").read_text()))
    missing = {
        path for path in paths if not any((root / path).exists() for root in (PACKAGE, ROOT))
    }
    assert missing <= {"pdeopt/methods/gradient.py"}  # The reader writes this one.
    assert len(paths) > 40


def test_the_folder_of_methods_lists_the_methods():
    assert listing(PACKAGE / "methods") == {*METHODS, "catalogue"}


def test_each_folder_of_tests_has_its_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/**/test_*.py")}
    assert {str(each) for each in folders if not (PACKAGE / each).is_dir()} == {"models", "project"}
