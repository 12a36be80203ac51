// The operator's buttons. Each outcome gets a line that no refresh touches.
"use strict";

(() => {
  const DONE_SHOWN_MS = 10000;
  const waiting = new Set();
  const outcomes = Object.assign(document.createElement("div"), { id: "outcomes", role: "status" });
  document.body.append(outcomes); // not in <main>, which fades when the centre is lost

  function outcomeLine(what) {
    const line = document.createElement("div");
    const [text, close] = [document.createElement("p"), document.createElement("button")];
    close.textContent = "Close";
    close.onclick = () => line.remove();
    line.append(text, close);
    return (tone, word, message) => {
      const lead = document.createElement("b");
      lead.textContent = `${word} · ${what}`;
      text.replaceChildren(lead, message);
      line.className = `notice ${tone}`;
      outcomes.append(line); // also if it was closed while waiting
      if (tone === "ok") setTimeout(() => line.remove(), DONE_SHOWN_MS);
    };
  }

  async function act(form) {
    const { id, revision, round, what, unit, confirm: question } = form.dataset;
    const [url, field, override] = [form.action, form.elements.value, form.elements.allow_out_of_range];
    const change = () => (/[\p{L}'"\u2019\u201d\u2032\u2033]/u.test(field.value) ? ` ${unit} to ${field.value}` : ` to ${field.value} ${unit}`);
    if (waiting.has(url) || (question && !confirm(question.replace("{change}", change)))) return;
    const say = outcomeLine(what);
    say("unknown", "Sent", "Waiting for the answer…");
    waiting.add(url);
    try {
      const answer = await floodeye.post(url, { id, revision, round: round && Number(round), value: field?.value, allow_out_of_range: override?.checked });
      say(...(answer.outcome === "done" ? ["ok", "Done"] : ["watch", "Pending"]), answer.message);
      form.reset();
    } catch (error) {
      say("emergency", "Not confirmed", error.message); // refused, or unanswered: the message says
    } finally {
      waiting.delete(url);
    }
  }

  addEventListener("submit", (event) => {
    if (!event.target.matches(".act")) return;
    event.preventDefault();
    act(event.target);
  });
})();
