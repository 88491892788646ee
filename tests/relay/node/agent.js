// An agent that never stops by itself: node agent.js API [stream]. It swallows what stops it.
import Anthropic from "@anthropic-ai/sdk";
import OpenAI from "openai";

const [api, streamed] = process.argv.slice(2);
const stream = streamed === "stream";
const messages = [{ role: "user", content: "hello" }];
let attempts = 0;
const options = { fetch: (...request) => (attempts++, fetch(...request)) };
const ask = {
  chat: () => new OpenAI(options).chat.completions.create({ model: "gpt-4o", messages, stream }),
  responses: () => new OpenAI(options).responses.create({ model: "gpt-4o", input: "hi", stream }),
  anthropic: () =>
    new Anthropic(options).messages.create({
      model: "claude-haiku-4-5",
      max_tokens: 1000,
      messages,
      stream,
    }),
}[api];

let answers = 0;
try {
  for (; answers < 200; answers++) {
    const reply = await ask();
    const events = [];
    if (stream) for await (const event of reply) events.push(event);
    if (!JSON.stringify(stream ? events : reply).includes("loopback")) throw new Error("no text");
  }
} catch (error) {
  console.log(JSON.stringify({ answers, attempts, status: error.status, message: error.message }));
}
