import pytest

from overlane.config import load_config
from overlane.errors import InputError

KEY = "A" * 43 + "="


def load(tmp_path, text, environ=None, flags=None):
    (tmp_path / "agent.yaml").write_text(text)
    return load_config(tmp_path / "agent.yaml", environ or {}, flags or {})


def test_flags_beat_variables_which_beat_the_file(tmp_path):
    environ = {
        "OVERLANE_NAME": "variable",
        "OVERLANE_ROLE": "edge",
        "OVERLANE_JOIN": "[::1]:1,b:2",
        "OVERLANE_CAPACITY_MEMORY_MIB": "64",
        "OVERLANE_PLAN__EVERY_S": "5",
        "OVERLANE_LABELS": "region=eu",
        "OVERLANE_COST": '{"per_hour": 2}',
        "OVERLANE_API": "http://127.0.0.1:9",
        "OVERLANE_KEY": KEY,
        "OVERLANE_SERVICE_HOST": "set by Kubernetes",
    }
    text = "name: file\nrole: relay\ncapacity: {cpu: 2}\nkey_file: absent\ndata_dir: state"
    config = load(tmp_path, text, environ, {"name": "flag"})
    assert (config.name, config.role, config.api) == ("flag", "edge", "127.0.0.1:9")
    assert (config.join, config.labels) == (("[::1]:1", "b:2"), {"region": "eu"})
    assert (config.capacity.cpu, config.capacity.memory_mib) == (2, 64)
    assert (config.plan.every_s, config.cost.per_hour) == (5, 2)
    assert config.data_dir == tmp_path / "state"
    assert KEY not in repr(config)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("nmae: x", "unknown key 'nmae'; did you mean 'name'?"),
        ("role: boss", "role: expected 'server', 'relay' or 'edge', got 'boss'"),
        ("capacity: {cpu: -1}", "capacity.cpu: expected greater than or equal to 0, got -1"),
        ("bind: '::1:7600'", "bind: an IPv6 address needs brackets"),
        ("advertise: 0.0.0.0:7600", "advertise: expected an address that peers can reach"),
        ("token: ''", "token: expected a secret"),
        ("labels: [", "line 2"),
    ],
)
def test_a_bad_config_names_the_file_the_key_and_what_was_expected(tmp_path, line, message):
    with pytest.raises(InputError) as caught:
        load(tmp_path, f"key: {KEY}\n{line}")
    assert str(caught.value).startswith(f"{tmp_path / 'agent.yaml'}: {message}")


def test_a_bad_key_is_not_repeated_in_the_message(tmp_path):
    with pytest.raises(InputError, match="overlane keygen") as caught:
        load(tmp_path, "key: hunter2")
    assert "hunter2" not in str(caught.value)


def test_a_path_under_a_home_that_is_not_there_is_named(tmp_path):
    environ = {"OVERLANE_KEY": KEY, "OVERLANE_DATA_DIR": "~no-such-user/data"}
    with pytest.raises(InputError, match="data_dir: ~no-such-user is nobody's home"):
        load(tmp_path, "name: a", environ)
