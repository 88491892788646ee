"""Images, sound and embeddings, through the real SDKs."""

import io
import wave

import pytest
from google.genai import types

from earmark import BudgetExceededError, BudgetTracker, Price, UnknownPriceError
from tests.support import wire
from tests.support.cashier import line
from tests.support.wire import sse

MP3 = ("talk.mp3", b"ID3" + bytes(200_000))


def wav(seconds):
    with wave.open(data := io.BytesIO(), "wb") as sound:
        sound.setparams((1, 1, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(8000 * seconds))
    return "talk.wav", data.getvalue()


def image(stream, text, pictures, event):
    usage = {"input_tokens": text + pictures, "output_tokens": 4160}
    usage["input_tokens_details"] = {"text_tokens": text, "image_tokens": pictures}
    made = {"b64_json": "A" * 3_000_000}
    if not stream:
        return {"data": [made], "usage": usage}
    partial = {"type": f"{event}.partial_image", **made}
    return sse(partial, {"type": f"{event}.completed", **made, "usage": usage})


def test_a_generated_image_is_charged(shop, stream):
    shop.cashier.will_send(image(stream, 10, 0, "image_generation"), line("gpt-image-1", 10, 4160))
    shop.call(shop.openai().images.generate, model="gpt-image-1", prompt="a cat", stream=stream)
    shop.agrees()


def test_an_edit_is_charged_for_its_pictures_and_arrives_whole(shop, stream):
    bill = line("gpt-image-1", 10, 4160), line("gpt-image-1 images", 300)
    shop.cashier.will_send(image(stream, 10, 300, "image_edit"), *bill)
    picture = bytes(range(256)) * 1000
    edit = shop.openai().images.edit
    shop.call(edit, model="gpt-image-1", prompt="hat", image=io.BytesIO(picture), stream=stream)
    shop.agrees()
    assert picture in shop.cashier.bodies[0]


def test_an_images_hold_grows_with_their_number_quality_and_size():
    def usd(**options):
        asked = wire.request("/v1/images/generations", model="gpt-image-1", prompt="a", **options)
        return wire.held(asked)[0]

    assert usd(quality="low") < 0.05 < 0.25 < usd() < usd(size="3840x2160")
    assert usd(n=10) > 2.5


def test_a_model_with_no_price_is_refused_before_anything_is_sent(shop):
    with pytest.raises(UnknownPriceError, match="dall-e-3"):
        shop.call(shop.openai().images.generate, model="dall-e-3", prompt="a cat")
    assert shop.cashier.bodies == []


def test_speech_is_charged_by_the_character(shop):
    shop.cashier.will_send(b"{\xff" * 99, line("tts-1", 1000), kind="audio/mpeg")
    said = shop.call(shop.openai().audio.speech.create, model="tts-1", voice="a", input="é" * 1000)
    assert said.content == b"{\xff" * 99
    shop.agrees()


def test_speech_by_the_token_is_charged_its_usage_or_else_its_hold(shop):
    done = {"type": "speech.audio.done", "usage": {"input_tokens": 20, "output_tokens": 150}}
    shop.cashier.will_send(sse(done), line("gpt-4o-mini-tts", 20, 150))
    speech = {"model": "gpt-4o-mini-tts", "voice": "a", "input": "word " * 20}
    shop.call(shop.openai().audio.speech.create, **speech, stream_format="sse")
    shop.agrees()
    shop.cashier.will_send(b"sound", line("gpt-4o-mini-tts", 20, 150), kind="audio/mpeg")
    shop.call(shop.openai().audio.speech.create, **speech)
    assert shop.cashier.bill < shop.budget.spent_usd < 3 * shop.cashier.bill
    assert [warning["reason"] for warning in shop.warnings] == ["cost"]


@pytest.mark.parametrize(
    ("api", "file", "form", "reply"),
    [
        ("transcriptions", MP3, "json", {"text": "", "usage": {"type": "duration", "seconds": 60}}),
        ("transcriptions", wav(60), "text", b"[music] hello"),
        ("translations", MP3, "verbose_json", {"text": "", "duration": "60.0"}),
        ("translations", wav(60), "json", {"text": ""}),
    ],
    ids=["usage", "text", "duration", "no usage"],
)
@pytest.mark.filterwarnings("ignore:deprecated")  # translations are
def test_a_transcript_is_charged_by_the_second(shop, api, file, form, reply):
    shop.cashier.will_send(reply, line("whisper-1", 60), kind="text/plain")
    create = getattr(shop.openai().audio, api).create
    shop.call(create, model="whisper-1", file=file, response_format=form)
    shop.agrees()
    assert file[1] in shop.cashier.bodies[0]


def test_a_transcript_is_charged_by_the_token(shop, stream):
    usage = {"type": "tokens", "input_tokens": 1000, "output_tokens": 100}
    reply = {"text": "", "usage": {**usage, "input_token_details": {"audio_tokens": 1000}}}
    reply = sse({"type": "transcript.text.done", **reply}) if stream else reply
    shop.cashier.will_send(reply, line("gpt-4o-transcribe", 1000, 100))
    create = shop.openai().audio.transcriptions.create
    shop.call(create, model="gpt-4o-transcribe", file=MP3, stream=stream)
    shop.agrees()


def test_a_recording_that_is_too_long_for_the_budget_is_not_sent(shop):
    shop.budget = BudgetTracker(0.005)
    with pytest.raises(BudgetExceededError):
        shop.call(shop.openai().audio.transcriptions.create, model="whisper-1", file=wav(60))
    assert shop.cashier.bodies == []


def test_geminis_embedding_of_sound_is_charged_at_the_rate_for_sound(shop):
    details = [{"modality": "AUDIO", "tokenCount": 4000}]
    usage = {"promptTokenCount": 4000, "promptTokenDetails": details}
    reply = {"embeddings": [{"values": [0.5]}], "usageMetadata": usage}
    shop.cashier.will_send(reply, line("gemini-embedding-2 audio", 4000))
    sound = types.Part.from_bytes(data=b"sound", mime_type="audio/mpeg")
    shop.call(shop.gemini().embed_content, model="gemini-embedding-2", contents=sound)
    shop.agrees()


def test_vertexs_embeddings_are_charged_at_the_users_price(shop):
    one = {"embeddings": {"values": [0.5], "statistics": {"token_count": 500.0}}}
    shop.cashier.will_send({"predictions": [one, one]}, line("our price", 1000))
    models = shop.gemini(vertexai=True, prices={"text-embedding-005": Price(1, 5)})
    shop.call(models.embed_content, model="text-embedding-005", contents=["a", "b"])
    shop.agrees()
