"""What the package offers to editors, type checkers and other packages."""

import inspect
import subprocess
import sys

import bloomgate
import pytest

from .server import BINARY


def members(owner):
    return {name: it for name, it in inspect.getmembers(owner) if not name.startswith("_")}


@pytest.mark.parametrize("names", [("Client", "AsyncClient"), ("Rebuild", "AsyncRebuild")])
def test_the_async_classes_have_the_same_methods(names):
    blocking, awaited = (members(getattr(bloomgate, name)) for name in names)
    assert blocking.keys() == awaited.keys()
    for name in (name for name in blocking if callable(blocking[name])):
        first, second = (inspect.signature(it[name]).parameters for it in (blocking, awaited))
        assert first == second


@pytest.mark.parametrize("name", ["Client", "AsyncClient", "Rebuild", "Filter", "Screened"])
def test_all_that_is_public_has_a_docstring(name):
    owner = getattr(bloomgate, name)
    described = [it for it in members(owner).values() if callable(it) or isinstance(it, property)]
    assert [it for it in [owner, *described] if not it.__doc__] == []


def test_it_has_the_servers_version():
    assert (
        subprocess.check_output([BINARY, "--version"], text=True).split()[1]
        == bloomgate.__version__
    )


def test_generated_code_is_still_found_beside_the_package(tmp_path):
    (tmp_path / "bloomgate/v1").mkdir(parents=True)
    (tmp_path / "bloomgate/v1/filter_pb2.py").touch()
    (tmp_path / "app.py").write_text(
        "from bloomgate import Client\nfrom bloomgate.v1 import filter_pb2"
    )
    subprocess.run([sys.executable, tmp_path / "app.py"], check=True)


def test_mypy_knows_the_types_of_a_users_calls(tmp_path):
    (tmp_path / "app.py").write_text("""
import bloomgate, numpy, polars
client, async_client = bloomgate.Client(), bloomgate.AsyncClient()
listed: list[bool] = client.screen("f", ["a", 1], scope=7, timeout=0.005).maybe_present
mask = ~client.contains("f", numpy.arange(3)) & bloomgate.Filter(9).contains(polars.Series([1]))
token: str = client.insert_many("f", {"ann": ["a"]})[0].token
async def main() -> int:
    async with await async_client.begin_rebuild("f", force=True) as rebuild:
        return (await rebuild.commit()).inserted
client.insert("f", ["a"], scope=None)  # type: ignore[arg-type]
client.contains("f", [1.5])  # type: ignore[list-item]
""")
    subprocess.run([sys.executable, "-m", "mypy", "--strict", "app.py"], cwd=tmp_path, check=True)
