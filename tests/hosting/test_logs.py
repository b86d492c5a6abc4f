from overlane.hosting.logs import KEPT_BYTES, MAX_LINE_BYTES, Log, Output


def texts(lines):
    return [line.text for line in lines]


async def test_lines_are_whole_however_they_arrive():
    log = Log()
    output = Output(log)
    for byte in "één\r\n\ntwo\n".encode() + b"\xff end":
        await output.write(bytes([byte]))
    output.flush()
    assert texts(log.tail(10)) == ["één", "", "two", "\ufffd end"]


async def test_a_reader_gets_the_last_lines_and_then_only_new_ones():
    log = Log()
    await Output(log).write(b"1\n2\n3\n")
    assert texts(log.tail(2)) == ["2", "3"]
    assert log.tail(0) == []
    read_to = log.tail(1)[0].stamp_ns
    await Output(log).write(b"4\n")
    assert texts(log.tail(10, read_to)) == ["4"]


async def test_storage_is_bounded_with_or_without_newlines():
    log = Log()
    output = Output(log)
    for data in [b"x" * 60_000] * 20 + [b"line\n" * 10_000] * 20 + [b"y" * 60_000, b"last\n"]:
        await output.write(data)
    kept = texts(log.tail(10**7))
    assert KEPT_BYTES / 2 < sum(map(len, kept)) <= KEPT_BYTES
    assert kept[-2:] == ["y" * MAX_LINE_BYTES, "last"]
