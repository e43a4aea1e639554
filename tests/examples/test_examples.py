"""The small examples, run as a user would run them."""

from tests.support.examples import run_example


def test_supervisor(tmp_path):
    for typed, ending in [("y\n", "released"), ("", "held back")]:
        output = run_example("supervisor.py", cwd=tmp_path, typed=typed).stdout
        assert "soak test\n" in output and output.endswith(f"Release? [y/N] {ending}\n")


def test_approval_across_invocations(tmp_path):
    calls = [["a"], ["b"], ["a"], ["a", "yes"], ["b", "no"], ["a"]]
    assert [run_example("approval.py", *args, cwd=tmp_path).stdout for args in calls] == [
        "reserved the lamp\na is waiting\n",
        "reserved the lamp\nb is waiting\n",
        "a is waiting\n",
        "shipped the lamp\na is finished\n",
        "b is finished\n",
        "a is finished\n",
    ]
    late = run_example("approval.py", "a", "no", cwd=tmp_path)
    assert (late.returncode, late.stderr) == (1, "run 'a' is finished; use another id\n")
