"""The rules of the repository: who may import whom, what ships, and what importing costs."""

import ast
import graphlib
import importlib
import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import boldjax

ROOT = Path(__file__).parents[1]
MAY_IMPORT = {
    "wavelets": set(),
    "study": set(),
    "models": {"wavelets"},
    "inference": {"models", "wavelets"},
    "results": {"study"},
}


def module_name(path):
    top, *rest = path.relative_to(ROOT).with_suffix("").parts
    return ("boldjax", *rest) if top == "api" else ("boldjax", top, *rest)


def imported_names(path):
    """All that a source file imports of boldjax, inside functions and for types too."""
    package = module_name(path)[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = []
        if isinstance(node, ast.Import):
            names = [tuple(alias.name.split(".")) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            module = (*base, *(node.module.split(".") if node.module else ()))
            names = [(*module, alias.name) for alias in node.names]
        yield from (name for name in names if name[0] == "boldjax")


def imported_folders(path):
    return {(*name, "api")[1] for name in imported_names(path)}


def test_no_modules_import_each_other_in_a_circle():
    paths = {
        module_name(path): path
        for top in ("api", *MAY_IMPORT)
        for path in (ROOT / top).rglob("*.py")
    }
    # A name that a package's stub exports stands for the module that defines it.
    homes = {
        (*module_name(stub)[:-1], name[-1]): name
        for top in ("api", *MAY_IMPORT)
        for stub in (ROOT / top).rglob("__init__.pyi")
        for name in imported_names(stub)
    }
    imports = {}
    for module, path in paths.items():
        names = [homes.get(name, name) for name in imported_names(path)]
        imports[module] = {name if name in paths else name[:-1] for name in names}
    assert ("boldjax", "results", "_storage") in imports["boldjax", "results", "_result"]
    graphlib.TopologicalSorter(imports).prepare()


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_flow_one_way(folder):
    found = {name for path in (ROOT / folder).rglob("*.py") for name in imported_folders(path)}
    assert folder in found
    assert found - {folder} <= MAY_IMPORT[folder]


def test_every_source_folder_is_packaged():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {
        path.parent.relative_to(ROOT).parts
        for top in ("api", *MAY_IMPORT)
        for path in (ROOT / top).rglob("*.py")
    }
    expected = {".".join(["boldjax", *parts[parts[0] == "api" :]]) for parts in folders}
    assert set(listed) == expected


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    for package in (boldjax, boldjax.study, boldjax.results, boldjax.wavelets):
        for name in package.__all__:
            assert f"`{name}" in reference or f".{name}`" in reference, name
            value = getattr(package, name)
            assert not callable(value) or value.__doc__, name


def public_modules():
    paths = [path for top in ("models", "inference") for path in (ROOT / top).rglob("[!_]*.py")]
    return {".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths}


def test_the_reference_lists_exactly_the_public_modules():
    reference = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `((?:models|inference)[\w.]*)` \|(.*)", reference, re.MULTILINE)
    listed = {f"{package}.{name}" for package, row in rows for name in re.findall(r"`(\w+)`", row)}
    assert listed == public_modules()
    for name in listed:
        module = importlib.import_module(f"boldjax.{name}")
        for value in (getattr(module, own) for own in module.__all__):
            assert not callable(value) or value.__doc__, value


def test_notebooks_and_docs_import_only_public_names():
    texts = [path.read_text(encoding="utf-8") for path in (ROOT / "docs").glob("*.md")]
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        texts += ["".join(cell["source"]) for cell in json.loads(path.read_bytes())["cells"]]
    imports = re.findall(
        r"^from (boldjax\S*) import (\([^)]*\)|.*)", "\n".join(texts), re.MULTILINE
    )
    assert imports
    for source, names in imports:
        assert "._" not in source
        exported = getattr(importlib.import_module(source), "__all__", ())
        for name in re.findall(r"\w+", names):
            is_module = f"{source}.{name}".removeprefix("boldjax.") in public_modules()
            assert is_module or name in exported, f"{source}.{name}"


def python(code):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout


def test_help_imports_nothing_heavy():
    output = python(
        "import contextlib, sys\n"
        "from boldjax._cli.main import main\n"
        "with contextlib.suppress(SystemExit): main(['--help'])\n"
        "print(sorted({'numpy', 'jax', 'pandas', 'nibabel'} & set(sys.modules)))"
    )
    assert "sham" in output
    assert output.endswith("[]\n")


def test_importing_changes_no_global_state():
    output = python(
        "import os, warnings, jax, matplotlib, nibabel, numpyro, optax, pandas, xarray\n"
        "import scipy.special\n"
        "def state(): return (dict(jax.config.values), dict(os.environ), list(warnings.filters),\n"
        "    dict(dict.items(matplotlib.rcParams)))\n"
        "before = state()\n"
        "import boldjax, boldjax._analyses.spike_slab.fitting, boldjax.results._report.page\n"
        "[getattr(boldjax, name) for name in boldjax.__all__]\n"
        "print([one == other for one, other in zip(before, state())])"
    )
    assert output == "[True, True, True, True]\n"
