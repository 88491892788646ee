import json
import os
import pty
import signal
from datetime import datetime
from decimal import Decimal

from earmark import BudgetTracker, Cost, Limit
from tests.support.servers import Server


def test_table_shows_the_tree_with_the_fullest_first(cli):
    org = BudgetTracker(12, name="acme", store=cli.url, each_child=Limit(2))
    org.child("calm").add(0.001)
    org.child("over").add(2.5)
    org.child("busy").add(1)
    org.child("busy").reserve(0.5)
    org.child("busy").grant(1)
    org.child("team", max_tokens=50_000).child("bot").add(Cost(0.5, 25_000))
    org.child("team").freeze()
    assert cli("status").splitlines() == [
        "SCOPE    USED           SPENT   HELD        LEFT  CAP      RESETS",
        "acme     ████▒·······   $4.00  $0.50       $7.50  $12",
        "├ over   ████████████   $2.50         $0.50 over  $2",
        "├ team   ██████······     25k             FROZEN  50k tok",
        "│ │                     $0.50             FROZEN  no cap",
        "│ └ bot                 $0.50             frozen  no cap",
        "├ busy   ████▒▒······   $1.00  $0.50       $1.50  $2+$1",
        "└ calm   █···········  <$0.01              $2.00  $2",
        "",
        "█ spent  ▒ held  · left",
    ]


def test_json_has_what_the_tracker_has(cli, clock):
    clock.set("2099-01-15T12:00:00Z")  # the ledger's time never goes back to the command's
    org = BudgetTracker(10, period="day", tz="Asia/Tokyo", name="acme", store=cli.url, clock=clock)
    org.add("0.000000001")
    org.child("a").reserve(0.2)
    org.freeze()
    found = cli.json("status", "acme/a")
    ((root,), (child,)) = found["ancestors"], found["scopes"]
    assert (child["scope"], child["frozen"], child["open_holds"]) == ("acme/a", True, 1)
    assert child["limits"][0]["cap"] is child["limits"][0]["available"] is None
    ((limit,), (expected,)) = root["limits"], org.status()
    assert limit["available"] == Decimal("9.799999999")
    assert datetime.fromisoformat(limit["resets_at"]).timestamp() == expected.resets_at
    for field in "cap", "granted", "spent", "reserved", "available":
        assert float(limit[field]) == getattr(expected, field)
    assert (limit["period"], limit["tz"]) == ("day", "Asia/Tokyo")


def test_rollover_is_shown_and_a_child_comes_with_its_ancestors(file_cli):
    org = BudgetTracker(5, window=100 * 86_400, name="acme", store=file_cli.url)
    org.child("a").add(5)
    org.child("b").add(1)
    _, root, child, *_ = file_cli("status", "acme/a").splitlines()
    assert root.split()[-2] == "$5/100d" and root.split()[-1].startswith(("100d", "99d"))
    assert "$1.00 over" in root and child.startswith("└ a")


def test_crowd_shows_only_the_fullest_and_counts_the_rest(cli):
    org = BudgetTracker(name="acme", store=cli.url, each_child=Limit(1000))
    for customer in range(1, 1101):  # more than a page of the store
        org.child(f"c-{customer}").add(customer)
    out = cli("status")
    assert [line.split()[1] for line in out.splitlines()[2:16]] == [
        f"c-{customer}" for customer in range(1100, 1086, -1)
    ]
    assert "1,086 more scopes (87 full, 0 frozen)" in out
    assert cli("status", "--all").count(" c-") == 1100
    assert len(cli.json("status")["scopes"]) == 1101
    assert cli.json("status", "--limit", "3")["omitted"] == 1098


def test_large_figures_and_long_names_fit_80_columns_whole(file_cli):
    org = BudgetTracker(250_000, period="month", name="acme", store=file_cli.url)
    name = "0b9c1c2e-5d0f-4f0a-9a57-3c1d2e4f5a6b"
    org.child(name, 0).add(123_456.78)
    org.reserve(12_345)
    out = file_cli("status")
    assert name in out and "$123,457 over" in out
    assert max(map(len, out.splitlines())) <= 80


def test_narrow_terminal_loses_the_bars_and_keeps_the_figures(file_cli):
    org = BudgetTracker(100, name="acme", store=file_cli.url)
    org.child("c-17", 2).add(0.5)
    assert file_cli("status", env={"COLUMNS": "44"}).splitlines() == [
        "SCOPE   SPENT  HELD    LEFT  CAP   RESETS",
        "acme    $0.50        $99.50  $100",
        "└ c-17  $0.50         $1.50  $2",
    ]


def heed_ctrl_c():
    """A test run that was started in the background hands down an ignored SIGINT."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def test_watch_follows_spend_and_outlasts_an_outage(file_cli, tmp_path):
    with Server(tmp_path) as server:
        org = BudgetTracker(5, name="acme", store=server.url)
        org.add(1)
        arguments = ("status", "--watch", "--json", "--interval=.1", "--store", server.url)
        watch = file_cli.start(*arguments, preexec_fn=heed_ctrl_c)
        try:
            spends = (json.loads(line)["scopes"][0]["limits"][0]["spent"] for line in watch.stdout)
            assert next(spends) == 1
            org.add(2)
            assert 3 in spends
            server.kill()
            assert all(watch.stderr.readline().startswith("earmark: the store") for _ in range(2))
        finally:
            watch.send_signal(signal.SIGINT)
            _, err = watch.communicate()
    assert watch.returncode == 0 and "Traceback" not in err


def test_watch_on_a_terminal_redraws_and_gives_the_screen_back(file_cli):
    BudgetTracker(5, name="acme", store=file_cli.url).add(1)
    ours, theirs = pty.openpty()
    arguments, seen = ("status", "--watch", "--interval", "0.1"), b""
    terminal = {"stdout": theirs, "env": {"TERM": "xterm"}, "preexec_fn": heed_ctrl_c}
    with file_cli.start(*arguments, **terminal) as watch:
        while seen.count(b"$4.00") < 2:
            seen += os.read(ours, 65536)
        watch.send_signal(signal.SIGINT)
        while b"\x1b[?1049l" not in seen:
            seen += os.read(ours, 65536)
    os.close(ours)
    os.close(theirs)
    assert watch.returncode == 0 and b"\x1b[?1049h" in seen


def test_billing_days_and_weeks_say_when_they_start(file_cli):
    limits = [Limit(9, period="month", starts=22), Limit(3, period="week", starts="sunday")]
    BudgetTracker(limits=limits, name="acme", store=file_cli.url).add(1)
    table = file_cli("status")
    assert "$9/month from 22nd" in table and "$3/week from Sunday" in table
    (scope,) = file_cli.json("status")["scopes"]
    assert [limit["starts"] for limit in scope["limits"]] == [22, "sunday"]


def test_large_crowd_is_read_in_part_and_the_table_says_so(file_cli):
    org = BudgetTracker(name="acme", store=file_cli.url, each_child=Limit(2100))
    for customer in range(1, 2201):
        org.child(f"c-{customer}").add(customer)
    table = file_cli("status").splitlines()
    assert [line.split()[1] for line in table[2:16]] == [f"c-{n}" for n in range(2200, 2186, -1)]
    assert table[17:19] == [
        "Up to 2,186 more scopes (at least 87 full, 0 frozen); --all shows every one.",
        "1,686 were not read: none was over 81% of a cap when it last spent.",
    ]
    found = file_cli.json("status", "--limit", "15")
    assert (found["omitted"], found["unread"]) == (2186, 1686)
    assert len(file_cli.json("status")["scopes"]) == 2201
