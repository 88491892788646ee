import dspy

from . import LIMIT, TASK, TURNS, look_up


def use_model(url):
    dspy.configure(lm=dspy.LM("openai/gpt-4o", api_base=f"{url}/v1", max_tokens=LIMIT, cache=False))


def build(url):
    use_model(url)
    agent = dspy.ReAct("question -> shelf", [look_up], max_iters=TURNS)
    return lambda: agent(question=TASK).shelf


def build_batch(url, size):
    use_model(url)
    questions = [
        dspy.Example(question=f"{TASK} ({n})").with_inputs("question") for n in range(size)
    ]
    return lambda: dspy.Predict("question -> shelf").batch(questions, disable_progress_bar=True)
