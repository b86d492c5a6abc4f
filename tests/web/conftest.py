import pytest
import pytest_asyncio

from tests.web.browser import CHROMIUM, chromium


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser():
    if CHROMIUM is None:
        pytest.skip("needs chromium on PATH")
    async with chromium() as browser:
        yield browser
