import asyncio

from overlane.testbed.network import EmulatedNetwork
from overlane.testbed.traffic import CHAT_BYTES, Target, chatting, serving


async def test_echoes_that_are_altered_or_missing_count_against_a_chat(tmp_path):
    network, ended = EmulatedNetwork(tmp_path), asyncio.Event()

    async def answer_two_of_four(reader, writer):
        for answer in (bytes, reversed, bytes):
            writer.write(bytes(answer(await reader.readexactly(CHAT_BYTES))))
        await reader.readexactly(CHAT_BYTES)
        ended.set()

    async with (
        serving(network, "b", "127.0.0.1", answer_two_of_four) as address,
        chatting([Target(network, "a", address)]) as echoes,
    ):
        await ended.wait()
    assert echoes.sent >= 4 and echoes.share_within(60_000) == 2 / echoes.sent
