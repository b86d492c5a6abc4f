import sys
from pathlib import Path

UNIT = Path(__file__).parents[2] / "deploy/systemd/overlane.service"


def test_systemd_has_no_complaint(tool, tmp_path):
    installed = UNIT.read_text().replace("/opt/overlane/bin", str(Path(sys.executable).parent))
    (tmp_path / UNIT.name).write_text(installed)
    status, said = tool("systemd-analyze", "verify", tmp_path / UNIT.name)
    assert status == 0, said
    assert UNIT.name not in said  # an unknown key is only a warning


def test_its_exposure_is_at_most_2_of_10(tool):
    status, said = tool("systemd-analyze", "security", "--offline=true", "--threshold=20", UNIT)
    assert status == 0, said
