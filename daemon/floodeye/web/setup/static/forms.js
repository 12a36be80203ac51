// Forms go by fetch, so that an error leaves all that was typed in its place.
// What is typed in a form with data-keep is sent before the page is left.
const unsent = new Set();

function showFeedback(form, text, tone) {
  const line = form.querySelector(".feedback");
  Object.assign(line, { textContent: text, hidden: !text, className: `feedback notice ${tone}` });
  if (text) line.scrollIntoView({ block: "nearest" });
}

async function submit(form, button) {
  const body = new FormData(form, button);
  showFeedback(form, button?.dataset.busy ?? "", "");
  form.inert = true;
  try {
    const answer = await floodeye.post(button?.getAttribute("formaction") ?? form.getAttribute("action"), body);
    if (answer.unsent) unsent.add(form); // a target that was only tested must not get lost
    else unsent.delete(form);
    showFeedback(form, answer.said ?? "", "ok");
    return answer;
  } catch (error) {
    showFeedback(form, error.message, "emergency");
    return null;
  } finally {
    form.inert = false;
  }
}

async function sendUnsent(except) {
  const detail = [];
  document.dispatchEvent(new CustomEvent("leaving", { detail }));
  await Promise.all(detail);
  for (const form of [...unsent].filter((one) => one !== except)) {
    if (await submit(form)) continue;
    unsent.delete(form); // the error has been shown, so a second try may leave without it
    return false;
  }
  return true;
}

function showFields(form) {
  for (const part of form.querySelectorAll("[data-kinds]")) {
    part.hidden = !part.dataset.kinds.split(" ").includes(form.elements[form.dataset.switch ?? "kind"].value);
  }
}

// On a slow link, typing can begin before this script has arrived.
function hasTyping(form) {
  return [...form.querySelectorAll("input, textarea")].some((one) => one.value !== one.defaultValue);
}

for (const input of document.querySelectorAll("[data-guess-zone]")) {
  if (input.value === input.defaultValue) input.value = Intl.DateTimeFormat().resolvedOptions().timeZone ?? input.value;
}
for (const form of document.querySelectorAll("main form")) {
  showFields(form);
  if ("keep" in form.dataset && hasTyping(form)) unsent.add(form);
  form.addEventListener("input", () => {
    showFields(form);
    if ("keep" in form.dataset) unsent.add(form);
  });
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const { submitter } = event;
    if (!submitter || (submitter.dataset.ask && !confirm(submitter.dataset.ask))) return;
    const answer = (await sendUnsent(form)) && (await submit(form, submitter));
    if (answer?.go) location.assign(answer.go);
  });
}
document.addEventListener("click", async (event) => {
  const link = event.target.closest("a[href]:not([target])");
  if (!link || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  if (await sendUnsent()) location.assign(link.href);
});
addEventListener("pageshow", (event) => { if (event.persisted) location.reload(); });
