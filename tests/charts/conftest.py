import pytest

from tests.support.helm import Helm


@pytest.fixture(scope="session")
def helms(tmp_path_factory):
    return {major: Helm(major, tmp_path_factory.mktemp("helm")) for major in (3, 4)}


@pytest.fixture
def helm(helms):
    return helms[4]


@pytest.fixture(params=[3, 4], ids="helm{}".format)
def each_helm(helms, request):
    return helms[request.param]
