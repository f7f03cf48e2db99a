import pytest

from tests.compiling import as_the_engine


@pytest.fixture(params=["cpu", "gpu"])
def each_code_path(request):
    with as_the_engine(request.param):
        yield
