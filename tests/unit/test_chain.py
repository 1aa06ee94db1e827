import pytest

from sidecar.errors import AuditBroken
from sidecar.observe.audit import AuditLog, parse_line
from sidecar.observe.chain import Line, verify


def append(path, count):
    log = AuditLog(str(path))
    for _ in range(count):
        log.record("open", "denied", path='a"\u2028{"seq":9}', uid=5)
    log.close()
    return path.read_bytes().splitlines()


def check(lines):
    return verify(Line(f"line {number}", data) for number, data in enumerate(lines, 1))


@pytest.fixture
def lines(tmp_path):
    return append(tmp_path / "audit.log", 6)


def test_a_callers_text_stays_text(lines):
    assert [parse_line(line).path for line in lines] == ['a"\u2028{"seq":9}'] * 6
    assert (check(lines).lines, check(lines).warnings) == (6, [])


@pytest.mark.parametrize("number", [2, 3, 4, 5])
@pytest.mark.parametrize(
    ("old", "new"),
    [(b"denied", b"allowed"), (b'"prev":"', b'"prev":"0'), (b'{"seq":', b'{"seq":1'), (b"}", b"")],
)
def test_the_changed_line_is_the_one_named(number, old, new, lines):
    lines[number - 1] = new.join(
        lines[number - 1].rsplit(old, 1) if old == b"}" else lines[number - 1].split(old, 1)
    )
    with pytest.raises(AuditBroken, match=f"^line {number} "):
        check(lines)


@pytest.mark.parametrize(
    ("order", "message"),
    [
        ([0, 1, 4, 5], "line 3 does not follow: 2 lines"),
        ([0, 1, 1, 2], "line 3 is repeated"),
        ([0, 0, 1], "line 2 is repeated"),
        ([0, 2, 1, 3], "line 2 does not follow"),
    ],
)
def test_removed_repeated_and_reordered_lines(order, message, lines):
    with pytest.raises(AuditBroken, match=message):
        check([lines[index] for index in order])


def test_a_missing_start_is_pointed_out(lines):
    assert check(lines[2:]).warnings == ["the log starts at seq 3; what came before is unchecked"]


def test_a_line_that_a_crash_cut_short_is_owned_up_to(tmp_path):
    path = tmp_path / "audit.log"
    append(path, 3)
    path.write_bytes(path.read_bytes()[:-20])
    verdict = check(append(path, 2))
    assert (verdict.lines, verdict.warnings) == (6, ["line 3 was cut short, as by a crash or a full disk"])
