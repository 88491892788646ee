import pytest

from earmark import BudgetExceededError, BudgetTracker, Limit, guard
from earmark._cli.arguments import UsageError, parse


def test_running_process_obeys_on_its_next_call(cli):
    org, ran = BudgetTracker(10, name="acme", store=cli.url, each_child=Limit(1)), []
    call = guard(lambda: ran.append(1), budget=org.child("a"), estimate=1)

    def refusal():
        with pytest.raises(BudgetExceededError) as caught:
            call()
        return caught.value

    call()
    assert not refusal().frozen
    assert cli("grant", "acme/a", "$2", rich=False) == (
        "Granted $2.00 to acme/a.\nacme/a has $2.00 left of $3.00 in total.\n"
    )
    call()
    org.reserve(0.5)
    assert "hold $0.50" in cli("freeze", "acme", rich=False)
    assert refusal().frozen
    assert "But acme is frozen" in cli("unfreeze", "acme/a")
    assert cli("unfreeze", "acme", rich=False) == "Unfroze acme.\n"
    call()
    assert not refusal().frozen and len(ran) == 3
    assert org.status()[0].cap == 10


def test_grant_says_what_else_is_in_the_way(file_cli):
    org = BudgetTracker(1, name="acme", store=file_cli.url)
    org.child("a", 1, max_calls=1).reserve(1).commit()
    assert file_cli("grant", "acme/a", "5").splitlines()[2:] == [
        "But acme has $0.00 left of $1.00 in total.",
        "But acme/a has 0 calls left of 1 call in total.",
    ]
    org.child("free").add(1)
    assert "no dollar limit" in file_cli.error("grant", "acme/free", "5")


def test_idle_customer_whose_scope_was_forgotten_can_be_frozen(cli, clock):
    org = BudgetTracker(name="acme", store=cli.url, clock=clock, each_child=Limit(1, window=60))
    org.child("idle").add(1)
    clock.advance(3600)
    org.add(1)
    assert len(cli.json("status")["scopes"]) == 1
    cli("freeze", "acme/idle")
    assert org.child("idle").status()[0].frozen


def test_customer_that_has_not_spent_yet_is_frozen_or_topped_up_only_with_new(cli):
    org = BudgetTracker(10, name="acme", store=cli.url, each_child=Limit(1, period="month"))
    org.add(1)
    assert "add --new" in cli.error("freeze", "acme/a%2Fb")
    for scope in "acmee/a", "acme//a", "acme/" + "x" * 513, "acme" + "/a" * 64:
        cli.error("freeze", "--new", scope)
    assert len(cli.json("status")["scopes"]) == 1
    cli("freeze", "--new", "acme/a%2Fb")
    cli("grant", "--new", "acme/50%", "2")
    with pytest.raises(BudgetExceededError, match="frozen"):
        org.child("a/b").reserve(0.01)
    assert org.child("50%").available_usd == 3


@pytest.mark.parametrize(
    ("typed", "nanos"),
    [
        *((text, 5 * 10**9) for text in ("5", "$5", " 5.00 ", "5$", "5 USD", "US$5", "5 dollars")),
        (".25", 250_000_000),
        ("1,500.00", 1500 * 10**9),
        ("0.000000001", 1),
    ],
)
def test_amounts_are_taken_as_typed(typed, nanos):
    assert parse(["grant", "acme", typed, "--store", "x"]).nanos == nanos


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        *((text, "comma is ambiguous") for text in ("1,500", "1,5")),
        *((text, "above zero") for text in ("0", "-5", "$-5")),
        *((text, "must be an amount") for text in ("", "nan", "inf", "€5", "5k", "bash.25")),
        ("1e9", "at most"),
    ],
)
def test_other_amounts_are_refused_with_the_cause(typed, cause):
    with pytest.raises(UsageError, match=cause):
        parse(["grant", "acme", typed, "--store", "x"])


def test_cap_binds_a_running_process_whatever_it_declared_until_it_is_cleared(cli):
    org = BudgetTracker(10, period="month", name="acme", store=cli.url)
    org.add(3)
    assert cli("cap", "acme", "$2", rich=False).splitlines() == [
        "Capped acme at $2.00 for every process, until --clear.",
        "acme has $0.00 left of $2.00 this month, and is $1.00 over.",
    ]
    for tracker in org, BudgetTracker(50, period="month", name="acme", store=cli.url):
        with pytest.raises(BudgetExceededError):
            tracker.reserve(1)
    (limit,) = cli.json("status")["scopes"][0]["limits"]
    assert (limit["cap"], limit["overridden"]) == (2, True)
    assert "$2/month*" in (table := cli("status")) and "* overrides the declared cap" in table
    assert cli("cap", "--clear", "acme").startswith("Cleared")
    assert "no cap to clear" in cli("cap", "acme", "--clear")
    org.reserve(7)
    assert "*" not in cli("status")
    entries = cli.json("history", "--kind", "override")
    assert [(entry["usd"], entry["detail"]) for entry in entries] == [(2, None), (0, "cleared")]
    _, first, second, remark = cli("history", "--kind", "override").splitlines()
    assert ("$2.00" in first, "$" in second, remark.strip()) == (True, False, "cleared")


def test_cap_can_be_zero_and_can_go_on_a_customer_with_no_cap_or_no_spend(file_cli):
    org = BudgetTracker(name="acme", store=file_cli.url)
    org.child("a").add(1)
    file_cli("cap", "acme/a", "0")
    assert "add --new" in file_cli.error("cap", "acme/b", "5")
    file_cli("cap", "acme/b", "--new", "5")
    assert (org.child("a").available_usd, org.child("b").available_usd) == (0, 5)


def test_revoke_takes_back_a_mistaken_grant(cli):
    org = BudgetTracker(10, name="acme", store=cli.url)
    org.add(1)
    cli("grant", "acme", "500")
    assert cli("revoke", "acme", rich=False).splitlines() == [
        "Took back $500.00 from acme.",
        "acme has $9.00 left of $10.00 in total.",
    ]
    assert org.available_usd == 9
    assert cli.json("status")["scopes"][0]["limits"][0]["granted"] == 0
    assert [entry["usd"] for entry in cli.json("history", "--kind", "revoke")] == [500]
    assert cli("revoke", "acme").startswith("acme has no grants under its stored limits.")


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        *(([text], f'"{text}"') for text in ("-5", "$-5", "1,500", "nan", "five", "1e9", "")),
        *((words, "either an amount or --clear") for words in ([], ["5", "--clear"])),
    ],
)
def test_bad_cap_is_named(typed, cause):
    with pytest.raises(UsageError) as caught:
        parse(["cap", "acme", *typed, "--store", "x"])
    assert cause in str(caught.value)
