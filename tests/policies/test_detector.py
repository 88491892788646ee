import json

import pytest

from earmark import LoopDetectedError, LoopDetector


def first_refused(detector, signatures):
    for place, signature in enumerate(signatures, start=1):
        try:
            detector.check(signature)
        except LoopDetectedError as error:
            return place, len(error.cycle)
    return None


@pytest.mark.parametrize("length", range(1, 9))
def test_the_call_that_completes_a_third_repeat_is_refused(length):
    cycle = [f"step {n}" for n in range(length)]
    assert first_refused(LoopDetector(), ["start", *cycle * 3]) == (1 + 3 * length, length)


def test_longer_cycles_and_broken_ones_pass():
    assert first_refused(LoopDetector(), [*range(9)] * 10) is None
    assert first_refused(LoopDetector(), "AABAACAADAAE") is None


def test_the_window_widens_to_fit_the_longest_cycle():
    detector = LoopDetector(max_history=2, repeats=4, max_cycle_len=3)
    assert first_refused(detector, "ABC" * 4) == (12, 3)
    assert first_refused(detector, range(500)) is None
    assert detector.history == list(range(488, 500))


def test_a_refused_call_is_not_recorded():
    detector = LoopDetector()
    assert first_refused(detector, "AAA") == (3, 1)
    assert first_refused(detector, "A") == (1, 1)
    assert first_refused(detector, "B") is None
    assert detector.history == ["A", "A", "B"]
    detector.reset()
    assert detector.history == []


@pytest.mark.parametrize("signature", ["a", 7, ("a", 1), {"b": [1], "a": None}, {1, 2}, b"x"])
def test_saved_signatures_stop_the_next_process_before_its_first_call(signature):
    earlier = LoopDetector(repeats=7)
    assert first_refused(earlier, [signature] * 6) is None
    later = LoopDetector(history=json.loads(json.dumps(earlier.history)))
    assert first_refused(later, [signature]) == (1, 1)


def test_history_is_a_snapshot():
    detector, messages = LoopDetector(), []
    for number in range(3):
        messages.append(number)
        detector.check(messages)
    assert detector.history == [[0], [0, 1], [0, 1, 2]]


@pytest.mark.parametrize(
    "mistake", [{"repeats": 1}, {"max_history": 0}, {"max_cycle_len": "8"}, {"history": "abc"}]
)
def test_a_mistaken_argument_is_named(mistake):
    with pytest.raises((TypeError, ValueError), match=next(iter(mistake))):
        LoopDetector(**mistake)
