import pytest
from typer.testing import CliRunner

from jaxsum._cli import startup
from jaxsum._cli.app import app


@pytest.fixture
def jaxsum(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(startup, "use_compilation_cache", lambda: None)
    return lambda *arguments, **options: CliRunner().invoke(
        app, list(map(str, arguments)), **options
    )
