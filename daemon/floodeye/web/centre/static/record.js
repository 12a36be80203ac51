// The forms of a gauge's record. A refusal is shown in its form, which keeps what was typed.
"use strict";

(() => {
  function send(form) {
    const { table, file } = form.elements;
    if (form.dataset.ids) return floodeye.post(form.action, { ids: form.dataset.ids.split(",").map(Number) });
    if (!table) return floodeye.post(form.action, Object.fromEntries(new FormData(form)));
    const [chosen] = file.files;
    if (Boolean(chosen) === Boolean(table.value.trim())) throw new Error("Either paste a table or choose a file.");
    if (chosen) return floodeye.post(`${form.action}?name=${encodeURIComponent(chosen.name)}`, chosen);
    return floodeye.post(form.action, new Blob([table.value]));
  }

  addEventListener("submit", async (event) => {
    const form = event.target;
    if (!form.matches(".entry")) return;
    event.preventDefault();
    if (form.ariaBusy || (form.dataset.confirm && !confirm(form.dataset.confirm))) return;
    form.querySelector("[role=alert]")?.remove();
    form.ariaBusy = "true";
    try {
      sessionStorage.saved = (await send(form)).message;
      form.reset();
      location.reload();
    } catch (error) {
      const line = Object.assign(document.createElement("p"), { className: "notice emergency wide", role: "alert" });
      line.textContent = error.message;
      form.append(line);
      form.elements[error.message.split(":")[0]]?.focus();
      form.ariaBusy = null;
    }
  });

  document.getElementById("offer")?.addEventListener("click", (event) => {
    const form = document.getElementById("shift");
    form.reset();
    for (const [name, value] of Object.entries(event.currentTarget.dataset)) form.elements[name].value = value;
    form.closest("details").open = true;
    form.elements.from.focus();
  });

  if (sessionStorage.saved) {
    Object.assign(document.getElementById("saved"), { textContent: sessionStorage.saved, hidden: false });
    delete sessionStorage.saved;
  }
})();
