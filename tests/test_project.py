"""The shape of the project: layers, profiles and docs."""

import ast
import re

import pytest
from msgspec import inspect
from support import ROOT, cli

from sdr_sense.settings.reading import load_settings, read_toml, setting_names
from sdr_sense.settings.schema import Settings

LAYERS = [
    *("errors", "files", "kernel_cache", "jit", "plotting", "settings"),
    *("model", "stream", "policies", "dsp", "recordings", "radios", "detectors", "calibration", "frontends", "engine"),
    *("study", "dashboard", "report", "cli", "__main__"),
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
    assert f"sdr_sense/cli/profiles/{profile}.toml" in (ROOT / "pyproject.toml").read_text()


def test_every_setting_is_documented():
    page = (ROOT / "docs" / "settings.md").read_text()
    sections = dict(re.findall(r"^## `\[(\w+)\]`(.*?)(?=^## |\Z)", page, re.MULTILINE | re.DOTALL))
    names = [name.split(".") for name in setting_names(inspect.type_info(Settings)) if "." in name]
    assert [f"{table}.{key}" for table, key in names if f"`{key}`" not in sections[table]] == []


def test_every_link_in_the_docs_leads_somewhere():
    links = [(page, target) for page in PAGES for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())]
    assert links
    assert [f"{page.name}: {target}" for page, target in links if not (page.parent / target).exists()] == []
