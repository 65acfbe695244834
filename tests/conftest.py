import pytest
from helpers import attempt

from mipaffine.sampling import engine as engines
from mipaffine.sampling.native_engine import instruction_sets


@pytest.fixture(scope="session", autouse=True)
def _past_the_slower_engine_notice():
    if not instruction_sets():
        with pytest.warns(UserWarning, match="slower"):
            engines.choose_engine()


@pytest.fixture
def _native():
    if not instruction_sets():
        pytest.skip("the native engine is not built")


@pytest.fixture(params=["scipy", "native"])
def engine(request):
    if request.param == "native":
        request.getfixturevalue("_native")
    return request.param


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run the command in a scratch folder and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        result = attempt(*arguments)
        assert result.exit_code == status, result.output
        if status == 1:
            assert result.stderr.count("Error:") == 1
        return result

    return run


@pytest.fixture(scope="session")
def cluster():
    """A client of two worker processes on loopback."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as workers,
        Client(workers, set_as_default=False) as client,
    ):
        yield client
