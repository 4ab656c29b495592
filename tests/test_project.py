"""The shape of the project: layers, profiles and docs."""

import ast
import re

import pytest
from msgspec import inspect
from support import ROOT, cli

from sdr_sense.settings.reading import load_settings, read_toml, setting_names
from sdr_sense.settings.schema import Settings

LAYERS = [
    *("errors", "files", "spool", "kernel_cache", "jit", "plotting", "settings", "model", "stream", "fusion"),
    *("policies", "dsp", "recordings", "radios", "detectors", "calibration", "frontends", "history", "engine"),
    *("survey", "study", "dashboard", "report", "cli", "__main__"),
]
PAGES = [path for path in ROOT.rglob("*.md") if not any(part.startswith(".") for part in path.relative_to(ROOT).parts)]


def test_each_layer_imports_only_from_those_above_it():
    for path in set((ROOT / "sdr_sense").rglob("*.py")) - {ROOT / "sdr_sense" / "__init__.py"}:
        allowed = LAYERS[: LAYERS.index(path.relative_to(ROOT / "sdr_sense").parts[0].removesuffix(".py")) + 1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for package, layer, *_ in (f"{prefix}{alias.name}.".split(".") for alias in node.names):
                    assert package != "sdr_sense" or layer in [*allowed, "__version__"], f"{path} imports {layer}"


def modules():
    return {
        path.relative_to(ROOT / "sdr_sense"): ast.parse(path.read_text()) for path in ROOT.glob("sdr_sense/**/*.py")
    }


def test_nothing_outside_radios_asks_what_kind_of_radio_it_has():
    """Outside, the only radios that can be named are the interface and the recording wrapper."""
    known = {f"sdr_sense.radios.{name}" for name in ("base", "clock", "exclusions", "opening", "recorded")}
    for path, tree in modules().items():
        for node in ast.walk(tree) if path.parts[0] != "radios" else ():
            place = f"{path}:{getattr(node, 'lineno', 0)}"
            if isinstance(node, ast.ImportFrom) and node.module.startswith("sdr_sense.radios"):
                assert node.module in known, place
            if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "type", "hasattr", "getattr"):
                assert "radio" not in ast.unparse(node).lower(), place
            if isinstance(node, ast.Attribute):  # taking the setting apart would tell the kind too
                assert not ast.unparse(node.value).endswith("radio.device"), place


def test_no_module_uses_private_names_of_another_class_or_module():
    named_tuple_methods = {"_replace", "_exit", "_asdict", "_fields"}
    for path, tree in modules().items():
        assert not any(re.match("_[a-z]", part) for part in path.parts), path
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and re.match("_[a-zA-Z]", node.attr):
                own = ast.unparse(node.value) in ("self", "cls", "super()")
                assert own or node.attr in named_tuple_methods, f"{path}:{node.lineno}"
            if isinstance(node, ast.ImportFrom):
                assert not any(re.match("_[a-zA-Z]", alias.name) for alias in node.names), f"{path}:{node.lineno}"


@pytest.mark.parametrize(
    "path", [*ROOT.glob("hardware/*.toml"), *ROOT.glob("calibration/*.toml")], ids=lambda path: path.name
)
def test_every_profile_is_valid(path):
    assert load_settings([read_toml(path)]) != Settings()


@pytest.mark.parametrize("profile", [path.stem for path in ROOT.glob("hardware/*.toml")])
def test_init_writes_each_profile_and_never_overwrites(tmp_path, profile):
    cli("init", profile.upper(), "--radio", 'file:C:\\"a".cu8', cwd=tmp_path)
    assert load_settings([read_toml(tmp_path / "sdr-sense.toml")]).radio.device == 'file:C:\\"a".cu8'
    assert "exists already" in cli("init", profile, cwd=tmp_path, status=2).stderr
    assert f"sdr_sense/cli/bundle/hardware/{profile}.toml" in (ROOT / "pyproject.toml").read_text()


def test_every_setting_is_documented():
    page = (ROOT / "docs" / "settings.md").read_text()
    sections = dict(re.findall(r"^## `\[(\w+)\]`(.*?)(?=^## |\Z)", page, re.MULTILINE | re.DOTALL))
    names = [name.split(".") for name in setting_names(inspect.type_info(Settings)) if "." in name]
    assert [f"{table}.{key}" for table, *_, key in names if f"`{key}`" not in sections[table]] == []


def test_every_link_in_the_docs_leads_somewhere():
    links = [(page, target) for page in PAGES for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())]
    assert links
    assert [f"{page.name}: {target}" for page, target in links if not (page.parent / target).exists()] == []


def test_every_link_to_a_heading_finds_it():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)", page.read_text()):
            headings = re.findall(r"^#+ (.*)", (page.parent / (target or page.name)).read_text(), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert anchor in anchors, f"{page.name}: {target}#{anchor}"
