"""Loops that show in the traffic."""

import itertools

import pytest

from earmark import LoopDetectedError, Run
from examples.loopback_provider import Reply, runaway
from tests.support.chats import CHATS, Completions, Gemini, KeptByProvider, mentioning


def search(query):
    return ("search", {"query": query})


def stopped_after(provider, run, **options):
    with pytest.raises(LoopDetectedError), Run(meter=options or True):
        run()
    return len(provider.requests)


@pytest.mark.parametrize("chat", CHATS)
def test_the_request_after_the_third_repeat_is_refused(provider, chat):
    provider.answer = runaway(loop=True)
    assert stopped_after(provider, chat(provider).run) == 3


@pytest.mark.parametrize("chat", CHATS)
def test_results_that_change_are_progress(provider, chat):
    pages = itertools.count()
    provider.script(*[Reply(tools=[search("next")])] * 10)
    with Run(meter=True):
        assert chat(provider, tool=lambda query: f"page {next(pages)}").run()


@pytest.mark.parametrize("chat", [Completions, KeptByProvider, Gemini])
def test_parallel_calls_are_one_round_in_any_order_and_number(provider, chat):
    provider.script(*(Reply(tools=list(map(search, calls))) for calls in ("ab", "baa", "ba")))
    assert stopped_after(provider, chat(provider, tool=lambda query: query).run) == 3


def test_a_cycle_of_two_rounds_is_stopped_by_the_given_settings(provider):
    provider.script(*(Reply(tools=[search(query)]) for query in "ababab"))
    assert stopped_after(provider, Completions(provider).run, loop={"repeats": 2}) == 4


@pytest.mark.parametrize("chat", [Completions, Gemini])
def test_conversations_that_make_the_same_calls_side_by_side_are_no_loop(provider, chat):
    provider.answer = runaway(loop=True)
    with Run(meter=True):
        chats = [chat(provider, task=f"Task {number}") for number in range(4)]
        for each in chats * 3:
            each.step()
        with pytest.raises(LoopDetectedError):
            chats[0].step()
    assert len(provider.requests) == 12


@pytest.mark.parametrize("chat", [Completions, Gemini])
def test_sending_an_identical_request_again_is_no_loop(provider, chat):
    provider.answer, agent = runaway(loop=True), chat(provider)
    with Run(meter=True):
        agent.step()
        transcript = agent.messages[:]
        for _ in range(6):
            agent.messages = transcript[:]
            agent.step()
    assert len(provider.requests) == 7


@pytest.mark.parametrize("chat", CHATS)
def test_a_stopped_conversation_can_go_on_in_another_run(provider, chat):
    provider.answer, agent = runaway(loop=True), chat(provider)
    assert stopped_after(provider, agent.run) == 3
    assert stopped_after(provider, agent.run) == 6


@pytest.mark.parametrize("chat", [Completions, Gemini])
def test_a_loop_is_seen_though_each_request_ends_with_a_new_note(provider, chat):
    provider.answer, agent = runaway(loop=True), chat(provider)

    def run():
        for turn in range(10):
            place = len(agent.messages)
            agent.say(f"Turn {turn} of 10")
            agent.step()
            del agent.messages[place]

    assert stopped_after(provider, run) == 3


def test_a_loop_is_seen_though_the_transcript_is_trimmed(provider):
    provider.answer, agent = runaway(loop=True), Completions(provider)

    def run():
        for _ in range(10):
            agent.step()
            del agent.messages[1:-2]

    assert stopped_after(provider, run) == 3


def test_a_loop_is_seen_where_only_the_replies_show_the_calls(provider):
    provider.answer, agent = runaway(loop=True), Completions(provider)

    def run():
        for _ in range(10):
            agent.step()
            call, result = agent.messages.pop(-2), agent.messages.pop()
            agent.messages.append({"role": "assistant", "content": f"Calling: {call}"})
            agent.say(f"Observation: {result['content']}")

    assert stopped_after(provider, run) == 3


def retrying(agent, follow_up):
    def run():
        for _ in range(6):
            agent.step()
            agent.say(follow_up)

    return run


@pytest.mark.parametrize("chat", CHATS)
def test_an_answer_that_gets_the_same_complaint_each_time_is_a_loop(provider, chat):
    assert stopped_after(provider, retrying(chat(provider), "1 validation error for Order")) == 3


def test_an_answer_that_changes_or_is_not_complained_of_is_no_loop(provider):
    with Run(meter=True):
        retrying(Completions(provider), "Go on.")()
        provider.script(*(Reply(f"Attempt {number}") for number in range(6)))
        retrying(Completions(provider, task="Mend it."), "The tests fail.")()
    assert len(provider.requests) == 12


@pytest.mark.parametrize("chat", CHATS)
def test_the_model_gets_one_hint_before_it_is_stopped(provider, chat):
    provider.answer, warnings = runaway(loop=True), []
    stopped_after(provider, chat(provider).run, warn_model=True, on_warn=warnings.append)
    assert mentioning(provider, "different approach") == [2]
    assert [(event["reason"], event["repeats"]) for event in warnings] == [("loop", 2)]


def test_with_loop_off_only_the_budget_stops_it(provider):
    provider.script(*[Reply(tools=[search("same")])] * 6)
    with Run(meter={"loop": False}):
        assert Completions(provider).run()
