import sys

import pytest
from prometheus_client import CollectorRegistry, Gauge, generate_latest
from prometheus_client.parser import text_string_to_metric_families

from earmark import BudgetExceededError, BudgetTracker, Cost, Limit
from earmark.metrics import PrometheusCollector


def registry_of(*trackers, **options):
    registry = CollectorRegistry(auto_describe=True)
    registry.register(PrometheusCollector(*trackers, **options))
    return registry


def scrape(registry):
    """Each series in the text that Prometheus would get, by its name and its labels' values."""
    text = generate_latest(registry).decode()
    assert text.replace("\n", "").isprintable()
    samples = [s for family in text_string_to_metric_families(text) for s in family.samples]
    series = {(s.name.removeprefix("earmark_"), *s.labels.values()): s.value for s in samples}
    assert len(series) == len(samples), "a series appears twice"
    return series


def scopes(series):
    return {key[1] for key in series}


def test_figures_are_the_ledgers(budget, clock):
    org = budget(10, period="day", name="acme", each_child=Limit(1, window=60))
    registry, customer = registry_of(org), org.child("c-17")
    customer.add(0.3)
    customer.reserve_all([0.1, 0.2])
    customer.grant(0.5)
    with pytest.raises(BudgetExceededError):
        customer.reserve(1)
    assert scrape(registry) == {
        ("cap", "acme", "usd", "day"): 10,
        ("spent", "acme", "usd", "day"): 0.3,
        ("reserved", "acme", "usd", "day"): 0.3,
        ("open_holds", "acme"): 2,
        ("refusals_total", "acme"): 0,
        ("frozen", "acme"): 0,
        ("cap", "acme/c-17", "usd", "60s"): 1.5,
        ("spent", "acme/c-17", "usd", "60s"): 0.3,
        ("reserved", "acme/c-17", "usd", "60s"): 0.3,
        ("open_holds", "acme/c-17"): 2,
        ("refusals_total", "acme/c-17"): 1,
        ("frozen", "acme/c-17"): 0,
        ("scopes_omitted", "acme"): 0,
        ("store_up", "acme"): 1,
        ("cap_usd", "acme", "day"): 10,
        ("spent_usd", "acme", "day"): 0.3,
        ("reserved_usd", "acme", "day"): 0.3,
        ("cap_usd", "acme/c-17", "60s"): 1.5,
        ("spent_usd", "acme/c-17", "60s"): 0.3,
        ("reserved_usd", "acme/c-17", "60s"): 0.3,
    }
    clock.advance(900)  # the first charge rolls off, and the holds expire
    series = scrape(registry)
    assert (series["spent", "acme", "usd", "day"], series["open_holds", "acme"]) == (0.6, 0)
    assert series["spent", "acme/c-17", "usd", "60s"] == 0.3


def test_each_limit_is_its_own_series_and_unlimited_has_no_cap(budget):
    limits = [Limit(max_tokens=n, period="day", tz="Asia/Tokyo") for n in (50, 90)]
    org = budget(name="acme", max_calls=3, window=0.5, limits=limits)
    org.reserve(Cost(0.25, 7)).commit()
    series = scrape(registry_of(org))
    assert {key[2:]: value for key, value in series.items() if key[0] == "cap"} == {
        ("calls", "0.5s"): 3,
        ("tokens", "day Asia/Tokyo"): 50,
    }
    assert series["spent", "acme", "tokens", "day Asia/Tokyo"] == 7
    assert series["spent", "acme", "usd", "total"] == 0.25


def test_each_unit_has_metrics_of_its_own(budget):
    org = budget(5, max_tokens=100, max_calls=3, name="acme")
    org.reserve(Cost(0.25, 7)).commit()
    org.reserve(Cost(1, 20))
    series = scrape(registry_of(org))
    expected = {"usd": [5, 0.25, 1], "tokens": [100, 7, 20], "calls": [3, 1, 1]}
    for unit, figures in expected.items():
        names = ("cap", "spent", "reserved")
        assert [series[f"{name}_{unit}", "acme", "total"] for name in names] == figures
        assert [series[name, "acme", unit, "total"] for name in names] == figures


def test_periods_that_start_on_other_days_are_other_series(budget):
    limits = [Limit(9, period="month"), Limit(8, period="month", starts=15)]
    limits.append(Limit(3, period="week", starts="sunday", tz="Asia/Tokyo"))
    org = budget(name="acme", limits=limits)
    org.override(7)
    series = scrape(registry_of(org))
    assert {key[2]: value for key, value in series.items() if key[0] == "cap_usd"} == {
        "month": 7,
        "month from 15th": 8,
        "week from Sunday Asia/Tokyo": 3,
    }


def test_series_are_bounded_and_keep_the_fullest_with_their_ancestors(budget):
    org = budget(name="acme", each_child=Limit(100))
    for customer in range(50):
        org.child(f"c-{customer}").add(customer + 1)
    org.child("c-3").child("agent", 0.1).add(0.2)
    org.child("c-7").freeze()
    series = scrape(registry_of(org, max_scopes=5))
    assert scopes(series) == {"acme", "acme/c-3", "acme/c-3/agent", "acme/c-7", "acme/c-49"}
    assert series["scopes_omitted", "acme"] == 47


def test_childs_collector_shows_its_own_subtree_and_a_freeze_above_it(budget):
    org = budget(5, name="acme")
    org.child("ab").add(1)
    org.child("a").child("x").add(1)
    org.freeze()
    series = scrape(registry_of(org.child("a")))
    assert scopes(series) == {"acme/a", "acme/a/x"}
    assert series["frozen", "acme/a/x"] == 1


def test_names_stay_text_and_stay_apart(budget):
    labels = {
        'a"} 1\nearmark_cap{scope="x': 'a"} 1%0Aearmark_cap{scope="x',
        "\n": "%0A",
        "\\n": "\\n",
        "%0A": "%250A",
        "\x1b[2J\u202e\r": "%1B[2J%E2%80%AE%0D",
        "東京/x": "東京%2Fx",
    }
    org = budget(name="acme")
    for name in labels:
        org.child(name).add(1)
    assert scopes(scrape(registry_of(org))) == {"acme", *(f"acme/{x}" for x in labels.values())}


def test_store_that_is_down_breaks_nothing_else_in_the_scrape(tmp_path):
    (tmp_path / "other.db").write_bytes(b"not a database" * 100)
    down = BudgetTracker(1, name="down", store=tmp_path / "other.db")
    broken = BudgetTracker(name="broken", clock=lambda: 1 / 0)
    registry = registry_of(down, broken, BudgetTracker(2, name="up"))
    Gauge("other", "The application's own.", registry=registry).set(7)
    series = scrape(registry)
    assert series.pop(("other",)) == 7
    assert {key: value for key, value in series.items() if key[1] != "up"} == {
        ("store_up", "down"): 0,
        ("store_up", "broken"): 0,
    }
    assert series["cap", "up", "usd", "total"] == 2


def test_registering_does_no_io(tmp_path):
    registry_of(BudgetTracker(1, name="acme", store=tmp_path / "budget.db"))
    assert not list(tmp_path.iterdir())


def test_mistakes_are_refused_at_once(monkeypatch):
    org = BudgetTracker(1)
    with pytest.raises(TypeError, match="must be a BudgetTracker"):
        PrometheusCollector(5)
    with pytest.raises(ValueError, match="max_scopes"):
        PrometheusCollector(org, max_scopes=0)
    with pytest.raises(ValueError, match="budget/a would be reported twice"):
        PrometheusCollector(org, org.child("a"))
    monkeypatch.setitem(sys.modules, "prometheus_client.core", None)
    with pytest.raises(ImportError, match=r"earmark\[prometheus\]"):
        PrometheusCollector(org)
