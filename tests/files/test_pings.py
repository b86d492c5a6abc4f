import re
import shutil
import subprocess

import pytest

from overlane.errors import InputError
from overlane.files.latency import read_latency
from tests.files.problems import HOME, latency_of

PINGS = {  # each has a median or a mean of 12 ms
    "dated": "Thu Jan  3 08:25:53 UTC 2030: PING paris (192.0.2.1) 56(84) bytes of data.\n"
    "2030-01-03 08:25:53 64 bytes from 192.0.2.1: icmp_seq=1 ttl=64 time=12.0 ms\n",
    "linux": """$ ping -c 4 paris
PING paris (192.0.2.1) 56(84) bytes of data.
64 bytes from gw.example (192.0.2.1): icmp_seq=1 ttl=57 time=11.5 ms
From 192.0.2.9 icmp_seq=2 Destination Host Unreachable
[1900000000.123456] 64 bytes from gw.example (192.0.2.1): icmp_seq=3 ttl=57 time=12.0 ms
64 bytes from gw.example (192.0.2.1): icmp_seq=3 ttl=57 time=90.0 ms (DUP!)
64 bytes from gw.example (192.0.2.1): icmp_seq=4 ttl=57 time=130 ms

--- paris ping statistics ---
4 packets transmitted, 3 received, +1 duplicates, 25% packet loss, time 3004ms
rtt min/avg/max/mdev = 11.500/60.875/130.000/51.000 ms
""",
    "quiet": """PING paris(paris (2001:db8::1)) 56 data bytes

--- paris ping statistics ---
3 packets transmitted, 3 received, 0% packet loss, time 2003ms
rtt min/avg/max/mdev = 11.000/12.000/13.000/0.816 ms
""",
    "macos": """PING paris (192.0.2.1): 56 data bytes
Request timeout for icmp_seq 0
64 bytes from 192.0.2.1: icmp_seq=1 ttl=57 time=12.000 ms
""",
    "macos6": """PING6(56=40+8+8 bytes) 2001:db8::2 --> 2001:db8::1
16 bytes from 2001:db8::1, icmp_seq=0 hlim=57 time=12.000 ms

--- paris ping6 statistics ---
1 packets transmitted, 1 packets received, 0.0% packet loss
round-trip min/avg/max/std-dev = 12.000/12.000/12.000/0.000 ms
""",
    "windows": """
Pinging paris [192.0.2.1] with 32 bytes of data:
Reply from 192.0.2.1: bytes=32 time<1ms TTL=57
Request timed out.
Reply from 192.0.2.9: Destination host unreachable.
Reply from 192.0.2.1: bytes=32 time=12ms TTL=57
Reply from 192.0.2.1: bytes=32 time=44ms TTL=57

Ping statistics for 192.0.2.1:
    Packets: Sent = 5, Received = 4, Lost = 1 (20% loss),
Approximate round trip times in milli-seconds:
    Minimum = 0ms, Maximum = 44ms, Average = 18ms
""",
    "windows6": "Pinging paris [2001:db8::1] with 32 bytes of data:\n"
    "Reply from 2001:db8::1: time=12ms\n",
    "german": "Ping wird ausgeführt für paris [192.0.2.1] mit 32 Bytes Daten:\n"
    "Antwort von 192.0.2.1: Bytes=32 Zeit=12ms TTL=57\n",
}
FPINGS = [
    "paris : 11.0 - 12.0 50.1\noslo  : 35.0 35.0 - -\n",
    "$ fping -C 1 paris oslo\nparis : 12.0\noslo  : 35.0\n",
    "paris : [0], 84 bytes, 12.0 ms (12.0 avg, 0% loss)\n"
    "oslo  : [0], timed out (NaN avg, 100% loss)\n"
    "oslo  : [1], 84 bytes, 35.0 ms (35.0 avg, 50% loss)\n",
    "paris : xmt/rcv/%loss = 3/3/0%, min/avg/max = 11.0/12.0/13.0\n"
    "oslo  : xmt/rcv/%loss = 3/2/33%, min/avg/max = 34.0/35.0/36.0\n",
    "paris is alive (12.0 ms)\noslo (192.0.2.2) is alive (35.0 ms)\n",
    "paris (12.0 ms)\noslo (35.0 ms)\n",
]


def to_both(text):
    return text + text.replace("paris", "oslo").replace("=12", "=35").replace("/12", "/35")


@pytest.mark.parametrize("text", [*map(to_both, PINGS.values()), *FPINGS])
def test_saved_output_is_read_once_its_source_is_named(latency_from, text):
    for data, key in ((text, "from"), (text.replace("\n", "\r\n").encode("utf-16"), "source")):
        latency = latency_from(data, **{key: "home"})
        assert (latency.rtt_ms, latency.warnings) == (HOME, ())
    with pytest.raises(InputError, match=r"does not say where it was measured from.*from: NAME"):
        latency_from(text)


@pytest.mark.parametrize(
    "command",
    [
        "ping -c 1",
        "ping -c 1 -D",
        "ping -c 1 -q",
        "busybox ping -c 1",
        "fping -C 1",
        "fping -C 1 -q -s",
        "fping -c 1 -D",
        "fping -c 1 -q",
        "fping -e",
        "fping -a -e -s",
    ],
)
def test_what_the_real_tools_print(latency_from, command):
    words = command.split()
    if not shutil.which(words[0]):
        pytest.skip(f"{words[0]} is not installed")
    done = subprocess.run([*words, "127.0.0.1"], stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    if done.returncode:
        pytest.skip(f"{words[0]} may not send ICMP here: {done.stdout.decode()}")
    printed_ms = float(re.search(rb"[ =(](\d+\.\d+)( ms|/|\n)", done.stdout)[1])
    assert latency_from(done.stdout, source="here").rtt_ms["here"] == {"127.0.0.1": printed_ms}


def test_several_files_and_forms_together(tmp_path):
    (tmp_path / "home.txt").write_text("paris : 9 10 80\noslo : 35\nrome : -\n")
    (tmp_path / "paris.txt").write_text(PINGS["macos"].replace("12.000", "14"))
    (tmp_path / "rest.csv").write_text("from,to,rtt\noslo,rome,40\n")
    files = [
        {"file": "home.txt", "from": "home"},
        {"file": "paris.txt", "from": "paris", "to": "home"},
        "rest.csv",
    ]
    latency = latency_of(files, tmp_path)
    assert (latency.rtt_ms["home"], latency.rtt_ms["rome"]) == (HOME["home"], {"oslo": 40})
    assert len(latency.warnings) == 1 and "no reply came from 'rome'" in latency.warnings[0]
    (tmp_path / "all.yaml").write_text(str(files))
    assert read_latency(tmp_path / "all.yaml") == latency


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        ("paris is alive\noslo is unreachable\n", {}, "no round trips; fping prints them with -e"),
        ("paris : - -\n", {}, "no round trips; nothing replied"),
        ("paris : 12\nrome : 7\noslo : 3x5\n", {}, "line 3: expected fping's times"),
        (FPINGS[0], {"to": "rome"}, "`to` names one target, but it has 'paris', 'oslo'"),
        ("from,to,rtt\na,b,1\n", {}, "`from` is for the output of ping"),
    ],
)
def test_a_fault_is_named(latency_from, text, keys, cause):
    with pytest.raises(InputError, match=cause):
        latency_from(text, source="home", **keys)


def test_a_title_that_looks_like_fping_leaves_a_table_a_table(latency_from):
    assert latency_from("Probes : 10\n\n,paris,oslo\nhome,12,35\n").rtt_ms == HOME
